"""A PETSc solver under the user's options, which either solves or says that it has not."""

import weakref

import numpy as np
from petsc4py import PETSc

from ...errors import StepError
from ...galerkin.algebra import holding
from ...parallel import Array, reduce
from .options import Options, applied

LOOSEST = 1e-3  # tuned: at a tolerance of 1e-2, five steps are 2% off
SOLVED = 1e-6  # tuned: a residual, over the load, that passes where PETSc has tested none
ROUND_OFF = 1e-12  # the residual that a stable method may leave, over ‖A‖‖x‖


class NotConverged(StepError, ValueError):
    """The step may be too long, or the user's options may be at fault."""


class Ksp:
    """Solves from a zero guess. `shell` is a preconditioner written in Python."""

    def __init__(
        self, mat: PETSc.Mat, defaults: Options, options: Options, shell: object = None
    ) -> None:
        self._mat, self._options, self._comm = mat, options, mat.comm.tompi4py()
        self._ksp = ksp = PETSc.KSP().create(mat.comm)
        ksp.setOperators(mat)
        if shell:
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(shell)
            # PETSc loses what is dropped during its clean-up, so the shells must let go before.
            for context in (shell, mat.getPythonContext()):
                weakref.finalize(self, vars(context).clear)
            options = {key: value for key, value in options.items() if key.startswith("ksp_")}
        ksp.setTolerances(defaults["ksp_rtol"], 0.0)  # "preonly" reads no tolerance
        with applied(ksp, {**defaults, **options}) as self.used:
            ksp.setUp()
            ksp.setUpOnBlocks()
        self._rtol, self._atol = ksp.getTolerances()[:2]
        ksp.setInitialGuessNonzero(False)
        self._x, self._b = mat.createVecs()

    @property
    def entries(self) -> float:
        """Of the matrix and its factor, on all ranks."""
        pc = self._ksp.getPC()
        factor = pc.getFactorMatrix() if pc.getType() in ("lu", "cholesky") else self._mat
        return float(factor.getInfo()["nz_used"] + self._mat.getInfo()["nz_used"])

    @property
    def iterations(self) -> int:
        return int(self._ksp.getIterationNumber())

    @property
    def tested(self) -> bool:
        """Whether the last solve ended on a test of its residual."""
        reason = self._ksp.getConvergedReason()
        return bool(reason != PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def require_tight(self) -> None:
        """Refuse tolerances at which an iteration stops before it has solved."""
        for name, value in [("ksp_rtol", self._rtol), ("ksp_atol", self._atol)]:
            if value > LOOSEST:
                raise ValueError(
                    f"{name} = {value:g} in petsc_options is too loose to solve the linear "
                    f"system. Use {LOOSEST:g} or less, or leave it out."
                )

    def asked(self, load: float) -> float:
        """The residual that the options ask for. In small units, ksp_atol would pass anything."""
        return float(max(self._rtol * load, min(self._atol, SOLVED * load)))

    def solve(self, b: Array, x: Array, rtol: float, atol: float = 0.0) -> None:
        self._ksp.setTolerances(rtol, atol)
        try:
            with holding(self._b, b, self._x, x):
                self._ksp.solve(self._b, self._x)
        except PETSc.Error as error:
            if not self._options:
                raise
            raise self._refusal(f"PETSc stopped with an error.\n{error}") from error
        self._require_converged()

    def solve_all(self, rhs: Array, out: Array) -> None:
        """Solve for each row, in one pass over a factor."""
        sizes = (rhs.shape[1], None), (None, len(rhs))
        b, x = (PETSc.Mat().createDense(sizes, comm=self._mat.comm).setUp() for _ in range(2))
        b.getDenseArray()[:] = rhs.T
        b.assemble(), x.assemble()
        self._ksp.matSolve(b, x)
        out[:] = x.getDenseArray().T
        b.destroy(), x.destroy()
        self._require_converged()

    def _require_converged(self) -> None:
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {
                v: name for name, v in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
            }
            under = f" with petsc_options {dict(self._options)}" if self._options else ""
            raise (NotConverged if self._options else StepError)(
                f"The linear solver did not converge ({names.get(reason, reason)} after "
                f'{self.iterations} iterations){under}. Use a smaller dt or solver="direct", or '
                'raise "ksp_max_it" in petsc_options.'
            )

    def multiply(self, x: Array, out: Array) -> Array:
        with holding(self._x, x, self._b, out):
            self._mat.mult(self._x, self._b)
        return out

    def require_solved(self, b: Array, x: Array) -> None:
        """Refuse the user's options if the true residual shows that x is no solution."""
        if not self._options:
            return
        r = b - self.multiply(x, np.empty_like(x))
        # The image of |x| under random signs stands in for ‖A‖‖x‖, which a shell cannot give.
        rough = self.multiply(x * np.sign(np.cos(np.arange(len(x)) ** 2.0)), np.empty_like(x))
        residual, load, scale = np.sqrt(reduce(self._comm, [r @ r, b @ b, rough @ rough]))
        if residual > SOLVED * load + ROUND_OFF * scale:
            raise self._refusal(f"They leave a residual of {residual / load:.1e} of the load.")

    def _refusal(self, detail: str) -> ValueError:
        return ValueError(
            f"petsc_options {dict(self._options)} do not solve the linear system. Use a ksp_type "
            'that iterates until it converges, such as "fgmres", with its own convergence test '
            f'and a tight tolerance. "preonly" needs an exact pc_type, such as "lu". {detail}'
        )
