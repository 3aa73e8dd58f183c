"""Integrals that a step takes explicitly, through the potentials' compiled kernels."""

import copy
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..flow.expressions import Expr, terminals
from ..flow.gradient_flow import GradientFlow
from ..parallel import Array, reduce
from .equilibrium.stationary import Stationary
from .operators import DiscreteField
from .potentials.total import Placed, Potentials

# Tuned: the highest quadrature degree, for each degree of the elements.
GROWTH = 4


class Scope(NamedTuple):
    """What such an integral may depend on."""

    flow: GradientFlow
    fields: list[DiscreteField]
    stationary: Stationary | None


class Explicit(Potentials):
    """A form in the solution and in some `tests`, each on the space of the field that it names.

    Its load is its derivative by the tests. With `exact`, no integral is lumped, and with `nodal`
    all that can be. Either leaves the flow's weight out of `extremes`.
    """

    def __init__(
        self,
        form: ufl.Form,
        tests: Mapping[Expr, int],
        scope: Scope,
        exact: bool = False,
        nodal: bool = False,
    ) -> None:
        flow, fields, self._stationary = scope
        found, self._size = terminals(form), fields[-1].part.stop
        self._lagged = {
            u: fem.Function(u.function_space) for u in flow.equilibrium_fields if u in found
        }
        spaces = {field.space: field.space for field in fields}
        for space in spaces if exact or nodal else ():
            spaces[space] = copy.copy(space)
            spaces[space].lumped, spaces[space].weight = nodal, None
        # One vector holds the tests, in the places of their fields, and then all that is read.
        functions = list(tests)
        places = [Placed(spaces[fields[i].space], fields[i].part) for i in tests.values()]
        inputs: dict[Expr, tuple[int | None, int]] = {
            field: (None, i) for i, field in enumerate(flow.fields)
        }
        self._reads: list[tuple[int | None, slice]] = []
        end = self._size
        for function, (row, i) in {**inputs, **flow.derived}.items():
            if function in found:
                functions.append(function)
                places.append(
                    Placed(spaces[fields[i].space], slice(end, end := end + fields[i].space.size))
                )
                self._reads.append((row, fields[i].part))
        self._x, self._tests = np.zeros(end), len(tests)
        self._given, self._owners = functions, tests
        form = ufl.replace(form, self._lagged) if self._lagged else form
        super().__init__([form], functions, places, GROWTH, varied=len(tests))
        self._layouts = {rule.on_unknowns for rule in self._potentials[0].rules}

    def read(self, x: Array, drive: Array | None = None) -> None:
        """Take the fields, and the rows μ and φ_t. The time must be set before."""
        for n, (row, part) in enumerate(self._reads, self._tests):
            self._put(
                n, x[part] if row is None else 0 * x[part] if drive is None else drive[row, part]
            )
        if self._stationary and self._lagged:
            self._stationary.write(x, self._lagged)
            self.refresh()

    def load(self, out: Array, tests: Array | None = None) -> Array:
        """The load, for a form that is linear in the tests, or at these values of them."""
        self._put_tests(tests)
        self.evaluate(self._x, out[None])
        return out

    def value(self, tests: Array) -> float:
        """This rank's part of the form, at these values of the tests."""
        self._put_tests(tests)
        return self.evaluate(self._x)[0]

    def forms(self) -> Iterator[tuple[int, ufl.Form]]:
        """Each field with a part of its load, for a form that is linear in the tests."""
        for term in self.terms(self._given):
            term = ufl.replace(term, {stand_in: u for u, stand_in in self._lagged.items()})
            for test, i in self._owners.items():
                if test in terminals(term):
                    v = ufl.TestFunction(test.ufl_function_space())
                    yield i, expand_derivatives(ufl.derivative(term, test, v))

    def extremes(self) -> Array:
        """For the form Σ eₖvₖ²/2 in the tests vₖ: max eₖ and max −eₖ. NaN counts as infinite."""
        found = np.zeros((self._tests, 2))
        for rule in self._potentials[0].rules:
            rows = [variable.field_index for variable in rule.variables]
            found[rows] = rule.curvature(self._arrays(self._x, rule.on_unknowns)).reshape(-1, 2)
        return reduce(self._comm, np.where(np.isnan(found), np.inf, found), MPI.MAX)

    def _put_tests(self, tests: Array | None) -> None:
        for n in range(self._tests) if tests is not None else ():
            self._put(n, np.asarray(tests)[self._fields[n].part])

    def _put(self, n: int, values: Array) -> None:
        """Give function n its values, wherever a rule will look for them."""
        if True in self._layouts:
            self._x[self._fields[n].part] = values
        if False in self._layouts:
            self._fields[n].space.expand(values, self._work[n].x.array)

    def _expand(self, x: Array) -> None:
        """`_put` has done so, for just those functions that changed."""
