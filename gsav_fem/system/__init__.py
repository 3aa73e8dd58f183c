"""A flow on one mesh, as the converged step sees it: a residual, and its preconditioners."""
