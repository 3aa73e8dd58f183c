"""From UFL to vectors: constrained spaces, matrices and loads."""
