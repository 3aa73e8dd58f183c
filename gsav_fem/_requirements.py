"""Loads MPI, then DOLFINx, and explains an installation that cannot serve."""

import numpy as np

_ROUTES = """gsav-fem needs DOLFINx 0.11 with petsc4py, and could not import them ({error}).
Either install gsav-fem with a prebuilt DOLFINx (Linux x86-64), from its checkout:
    pip install ".[dolfinx]"
or activate your own DOLFINx (conda, Spack, Docker) and install gsav-fem into it:
    pip install ."""


def require_real(scalar_type: type) -> None:
    """Refuse a PETSc whose scalars are not real doubles."""
    if np.dtype(scalar_type) != np.float64:
        raise ImportError(
            f"gsav-fem needs PETSc with real double-precision scalars, but this one has "
            f"{np.dtype(scalar_type)}. Switch to a real build: `source dolfinx-real-mode` in the "
            "DOLFINx image, `petsc=*=real*` with conda, or gsav-fem's [dolfinx] extra."
        )


try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx  # noqa: F401
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(_ROUTES.format(error=error)) from error

require_real(PETSc.ScalarType)
