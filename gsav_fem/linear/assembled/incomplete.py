"""GMRES on incomplete factors, for a Jacobian that is too large to factor."""

from ...galerkin.algebra import collect_garbage
from ...parallel import Array
from .inverse import Need
from .ksp import Ksp
from .system import System

RTOL = 1e-6  # tuned: the sweeps mend the rest
OPTIONS = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_rtol": RTOL,
    "ksp_gmres_restart": 100,
    "ksp_max_it": 1000,
    "pc_type": "asm",
    "sub_pc_type": "ilu",
    "sub_pc_factor_levels": 1,
    "sub_pc_factor_mat_ordering_type": "rcm",  # which also brings a node's unknowns together
    "sub_pc_factor_shift_type": "nonzero",
}


class Incomplete:
    """It needs no symmetry, and no knowledge of the terms."""

    bytes, iterations = 0.0, 0

    def setup(self, system: System) -> None:
        vars(self).pop("_ksp", None)  # the old factors go before the new ones are made
        collect_garbage(system.unknowns[0].space.comm)
        self._ksp = Ksp(system.nest().convert("aij"), OPTIONS, {})

    def solve(self, rhs: Array, out: Array, need: Need) -> None:
        for b, x in zip(rhs, out, strict=True):
            self._ksp.solve(b, x, RTOL)
