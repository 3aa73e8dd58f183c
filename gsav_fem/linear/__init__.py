"""Three solvers for the constant-coefficient subproblems, behind one interface."""

from collections.abc import Mapping

from ..galerkin.problem import Problem
from . import costs
from .assembled.cycles import Cycles
from .assembled.direct import Direct, Graphs
from .assembled.inverse import Method
from .assembled.krylov import Krylov, Tolerance
from .assembled.options import Options, require_used
from .assembled.solver import Assembled
from .base import Solver
from .tensor.modes import NotSeparable
from .tensor.solver import Tensor

NAMES = ("auto", "direct", "petsc", "panels", "krylov", "tensor")
LONGEST_AXIS = (
    2500  # nodes of a graded axis, whose dense transform costs that many operations a node
)
FULL = 1e-9  # a Krylov residual, over the load, that keeps a fixed step's energy identity
WHOLE = 1e-10  # the same under a preconditioner of the user's, which may be a weak one
SIDE = 1e-12  # and for the side problems, whose error goes into the energy itself
FACTORS = ("lu", "cholesky")


def make_solver(
    problem: Problem,
    name: str,
    options: Options | None,
    *,
    columns: int,
    walls: bool,
    cache: float,
    tol: float | None = None,
) -> Solver:
    """The solver of that name, or for "auto" the fastest that applies.

    Args:
        columns: how many subproblems a step solves at once.
        walls: whether the stabiliser may act on boundaries.
        cache: bytes for prepared matrices that are not in use.
        tol: of the step control, to which a Krylov solver ties its own; None for a fixed step.
            With it, the first load of a solve must be that of the whole step at ξ = 1, g + Σᵢbᵢ.
            The other solutions enter only times ξ − 1, so they are rough.
    """
    if name not in NAMES:
        raise ValueError(f"solver must be one of {', '.join(map(repr, NAMES))}, not {name!r}.")
    if not isinstance(options, Mapping | None):
        raise TypeError('petsc_options must be a dict, such as {"ksp_rtol": 1e-10}.')
    given = {str(key).lstrip("-").lower(): value for key, value in (options or {}).items()}
    if name == "tensor":
        require_used(problem.comm, given, (), name)
        try:
            return Tensor(problem, walls)
        except NotSeparable as reason:
            raise ValueError(
                f'solver="tensor" does not apply: {reason}. Use solver="auto" or "direct".'
            ) from None
    if name == "auto" and not given:
        try:
            return Tensor(problem, walls, LONGEST_AXIS)
        except NotSeparable:
            pass

    size = max(costs.Size.of(field.space) for field in problem.fields)
    factored = given.get("pc_type") in FACTORS or "pc_factor_mat_solver_type" in given
    if name == "auto" and problem.couples_alike and not factored:
        intricate = any(i != j for i, j in problem.couplings)
        intricate |= any(field.squared or field.inverse for field in problem.fields)
        iterate = costs.prefers_krylov(size, controlled=tol is not None, intricate=intricate)
        name = "krylov" if iterate else "direct"
    if name == "krylov":
        if not problem.couples_alike:
            raise ValueError(
                'solver="krylov" does not apply: the quadratic energy couples fields of different '
                'degrees. Use solver="direct".'
            )
        cycles = Cycles(given, size.dim)

        def krylov(main: bool) -> Method:
            if main:
                return Krylov(given, Tolerance(FULL, tol, columns), cycles)
            return Krylov({}, Tolerance(SIDE), Cycles({}, size.dim))

        return Assembled(problem, name, krylov, cache)

    if name == "panels":
        require_used(problem.comm, given, (), name)
        given = {}
        if not problem.couples_alike:
            raise ValueError(
                'solver="panels" does not apply: the quadratic energy couples fields of different '
                'degrees. Use solver="direct".'
            )
    # Ours is the quicker to make, which counts under step control.
    choice = name if name in ("petsc", "panels") else "petsc" if tol is None else "direct"
    graphs = Graphs(problem.matrices())

    def direct(main: bool) -> Method:
        if main and given.get("pc_type", "lu") not in FACTORS:
            return Krylov(given, Tolerance(WHOLE), None)
        return Direct(graphs, given if main else {}, choice)

    solver = Assembled(problem, "direct", direct, cache)
    solver.choice = choice
    return solver
