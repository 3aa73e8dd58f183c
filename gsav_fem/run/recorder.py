"""`record=`: the user's own columns of the history."""

from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..flow.calls import PURE, faults
from ..flow.gradient_flow import GradientFlow
from ..flow.jit import compile_form
from ..galerkin.periodic import without_seams
from ..galerkin.potentials.potential import check_region
from ..galerkin.problem import Problem
from ..parallel import Array, anywhere, reduce, together
from .stepper import Stepper

type Record = ufl.Form | Callable[[Stepper], float]

# Derived: ranks that add up the same numbers in another order differ by less than this, relatively.
AGREEMENT = 1e-12


class Recorder:
    """Gives one number for each name, the same on every rank. Collective."""

    def __init__(self, record: Mapping[str, Record] | None, problem: Problem) -> None:
        record, self._comm = {} if record is None else record, problem.comm
        if not isinstance(record, Mapping):
            raise TypeError(
                f'record must be a dict such as {{"area": c * dx}}, not {type(record).__name__}.'
            )
        self.names = list(record)
        if any(names != self.names for names in self._comm.allgather(self.names)):
            raise ValueError("record must have the same names in the same order on every rank.")
        for name, value in record.items():
            _check(name, value, problem.flow)
        forms = self.forms = {name: f for name, f in record.items() if isinstance(f, ufl.Form)}
        self._functions = {name: f for name, f in record.items() if name not in forms}
        self._is_form = np.array([name in forms for name in self.names], dtype=bool)
        self._forms = [_compiled(name, form, problem) for name, form in forms.items()]
        self._faults = [
            (f"In the record {name!r}: {message}", _compiled(name, region, problem))
            for name, form in forms.items()
            for message, region in _faults(form)
        ]

    def measure(self, stepper: Stepper) -> Array:
        """The values in the order of `names`."""
        values = np.empty(len(self.names))
        for message, region in self._faults:
            if region and anywhere(self._comm, fem.assemble_scalar(region)):
                raise ValueError(message)
        if self._forms:
            parts = [0.0 if form is None else fem.assemble_scalar(form) for form in self._forms]
            values[self._is_form] = reduce(self._comm, parts)
        if self._functions:
            values[~self._is_form] = [self._call(name, stepper) for name in self._functions]
        return values

    def _call(self, name: str, stepper: Stepper) -> float:
        with together(self._comm):
            try:
                answer = self._functions[name](stepper)
            except Exception as error:
                error.add_note(f"Raised by the record {name!r} at t = {stepper.t:g}.")
                raise
            value = _number(name, answer)
        bounds = [np.inf, np.inf] if np.isnan(value) else [value, -value]
        high, minus_low, defined = reduce(self._comm, [*bounds, not np.isnan(value)], MPI.MAX)
        if defined and not np.isclose(high, -minus_low, rtol=AGREEMENT, atol=0):
            raise ValueError(
                f"The record {name!r} gave different numbers on different ranks, from "
                f"{-minus_low:g} to {high:g}. Each rank holds only a part of the mesh, so combine "
                "the parts in the function, as in mesh.comm.allreduce(value, MPI.MAX)."
            )
        return high if defined else np.nan


def _check(name: object, value: object, flow: GradientFlow) -> None:
    if not isinstance(name, str):
        raise TypeError(f"The names in record must be strings, and {name!r} is not.")
    if not name or name != name.encode(errors="replace").decode():
        raise ValueError(f"The record name {name!r} is empty or not valid Unicode. Choose another.")
    if isinstance(value, ufl.Form):
        if value.arguments():
            raise ValueError(
                f"The record {name!r} holds a test or trial function, so it is not a number. "
                "Write it in the fields."
            )
        if any(domain != flow.mesh.ufl_domain() for domain in value.ufl_domains()):
            raise ValueError(
                f"The record {name!r} is on another mesh than the fields. Use their mesh, or give "
                "a function of the stepper that assembles it."
            )
    elif isinstance(value, ufl.core.expr.Expr):  # these can be called too
        raise TypeError(f"The record {name!r} has no measure. Multiply it by dx or ds.")
    elif not callable(value):
        hint = " Give the form without fem.form(...)." * isinstance(value, fem.Form)
        raise TypeError(
            f"The record {name!r} must be a UFL form such as c**2 * dx, or a function of the "
            f"stepper, not {type(value).__name__}.{hint}"
        )


def _faults(form: ufl.Form) -> Iterator[tuple[str, ufl.Form]]:
    """What may be wrong with each `table` and `kks`, and the size of the region where it is."""
    for part in form.integrals():
        for share, message in faults(part.integrand()):
            yield message, ufl.Form([part.reconstruct(ufl.conditional(ufl.gt(share, PURE), 1, 0))])


def _compiled(name: str, form: ufl.Form, problem: Problem) -> fem.Form | None:
    """None if there is nothing to integrate."""
    try:
        (form,) = without_seams([form], problem.flow.mesh, problem.flow.translations)
        for integral in form.integrals():
            check_region(integral, problem.fields[0].space)
    except ValueError as error:
        raise ValueError(f"The record {name!r} cannot be integrated. {error}") from None
    return None if form.empty() else compile_form(form)


def _number(name: str, answer: Any) -> float:
    if isinstance(answer, np.ndarray | np.generic) and answer.size == 1:
        answer = answer.item()
    if not isinstance(answer, Real):
        raise TypeError(
            f"The record {name!r} must return one real number on every rank, not "
            f"{type(answer).__name__}. Use one name for each number, and math.nan for no value."
        )
    return float(answer)
