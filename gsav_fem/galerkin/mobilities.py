"""Mobilities that vary, on the constant matrix.

A holds Ḡ, the operator of a uniform mobility m̄ ≥ max m. The remainder (Ḡ − G(φ*)) μ* is a load.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..errors import StepError
from ..flow.drives import CHEMICAL
from ..flow.expressions import Expr, sample
from ..flow.gradient_flow import GradientFlow
from ..flow.mobility import Mobility
from ..parallel import Array, anywhere, reduce
from . import forms
from .explicit import Explicit, Scope
from .gauges import Gauge, Judge, Verdict
from .operators import DiscreteField
from .potentials import quadrature
from .terms import Point

FROZEN = 1e-13  # derived: a mean mobility this far below the bound is lost in its round-off
# Derived: the bound of a mobility that is zero everywhere. Its square is still a number.
LEAST = 1e-100
# Tuned: a mobility that vanishes at a bound keeps this part of m̄. The momentum of BDF brings a node
# more mass than the bound holds, and with no mobility it could not pass that on.
LEAK = 1e-6


class Range(NamedTuple):
    """For each field, bounds on its mobility. Those of a constant one are 1, its own multiple."""

    low: Array
    high: Array


class Mobilities:
    """All that are split. Methods are collective, and the time must be set before."""

    def __init__(self, scope: Scope) -> None:
        flow, fields, _ = scope
        self._count, self.split = len(fields), [i for i, f in enumerate(fields) if f.split]
        self.parts: list[Remainder] = []
        for mobility in flow.mobilities:
            indices = flow.indices(mobility)
            if (field := fields[indices[0]]).split:
                kind = Diagonal if flow.lumped and not field.conserved else Integrated
                self.parts.append(kind(mobility, indices, scope))
        self.terms = [part.mobility.value for part in self.parts]
        self.timed = any(map(flow.is_timed, self.terms))

    def __bool__(self) -> bool:
        return bool(self.parts)

    def supply(self, point: Point, bounds: Sequence[float]) -> Array:
        assert point.drive is not None
        self.read(point.values)
        return self.remainder(point.drive[CHEMICAL], bounds, np.zeros(len(point.values)))

    def forms(self, chemical: Sequence[fem.Function]) -> Iterator[tuple[int, ufl.Form]]:
        for part in self.parts:
            dissipation = part.dissipation([chemical[i] for i in part.indices])
            yield from ((i, -forms.load(dissipation, chemical[i])) for i in part.indices)

    def leak(self, bounds: Array) -> None:
        """Follow each m̄ with the least mobility that the bounds of the fields need."""
        for part in self.parts:
            part.leaks.value = LEAK * bounds[part.indices]

    def read(self, x: Array) -> None:
        """Take G at these fields. The array must not change while it is in use."""
        for part in self.parts:
            part.read(x)

    def remainder(self, mu: Array, bounds: Sequence[float], out: Array) -> Array:
        """(Ḡ − G) μ, in the places of the fields that are split."""
        for part in self.parts:
            part.remainder(mu, bounds, out)
        return out

    def excess(self, mu: Array, bounds: Sequence[float]) -> Array:
        """This rank's part of μ·(Ḡ − G)μ, by field. Those of one matrix share it evenly."""
        found = np.zeros(self._count)
        for part in self.parts:
            found[part.indices] = part.excess(mu, bounds) / len(part.indices)
        return found

    def measure(self, t: float | None = None) -> Range:
        """The range of what was read. Given its time, one that is no mobility is a StepError."""
        found = Range(np.ones(self._count), np.ones(self._count))
        for part in self.parts:
            found.low[part.indices], found.high[part.indices], fault = part.measure()
            if fault and t is not None:
                raise StepError(f"At t = {t:g}: {fault}")
        return found

    def refresh(self) -> None:
        """Take up new values of the user's other Functions."""
        for part in self.parts:
            part.refresh()


class Remainder(ABC):
    """One mobility."""

    judge: Judge

    def __init__(self, mobility: Mobility, indices: list[int], scope: Scope) -> None:
        self.mobility, self.indices, self._flow = mobility, indices, scope.flow
        self._fields = [scope.fields[i] for i in indices]
        self._comm = scope.flow.mesh.comm
        self._load = np.zeros(scope.fields[-1].part.stop)
        self.leaks = fem.Constant(scope.flow.mesh, np.zeros(len(indices)))
        self._matrix = [list(row) for row in entries(mobility)]
        if self._fields[0].conserved and _vanishes_at_a_bound(mobility, scope.flow):
            for i, row in enumerate(self._matrix):
                row[i] += self.leaks[i % len(indices)]

    @abstractmethod
    def read(self, x: Array) -> None: ...

    @abstractmethod
    def refresh(self) -> None: ...

    @abstractmethod
    def measure(self) -> Verdict:
        """Of what was read."""

    @abstractmethod
    def _apply(self, mu: Array, bounds: Sequence[float], out: Array) -> None:
        """(m̄ − m) μ in weak form."""

    def dissipation(self, mu: list[Expr]) -> ufl.Form:
        """½|μ|²_G."""
        finest = max(self._fields, key=lambda field: field.space.element.degree)
        dx = ufl.dx(self._flow.mesh, metadata=rule(finest, uniform=False))
        form = forms.dissipation(self._matrix, mu, finest.conserved, dx)
        return finest.space.weighted(form, nodal=isinstance(self, Diagonal))

    def masses(self) -> Array:
        """(m, v), for a field that is not conserved."""
        out = np.empty_like(self._load)
        self._apply(np.full_like(out, -1), np.zeros(max(self.indices) + 1).tolist(), out)
        return out[self._fields[0].part]

    def remainder(self, mu: Array, bounds: Sequence[float], out: Array) -> None:
        field = self._fields[0]
        self._on_free_nodes(mu, bounds, out)
        if not field.volume_preserving:
            return
        # G takes out the mean of μ under m, and Ḡ its plain mean.
        ones = self._on_free_nodes(np.ones_like(mu), bounds, np.empty_like(mu))[field.part]
        bound, weights, mine = bounds[self.indices[0]], field.space.weights, out[field.part]
        sums = np.array([weights @ mu[field.part], mine.sum(), ones.sum()])
        plain, less, lacking = reduce(self._comm, sums)
        volume = field.space.volume
        mobile = bound * volume - lacking > FROZEN * bound * volume
        multiplier = (
            (bound * plain - less) / (bound * volume - lacking) if mobile else plain / volume
        )
        mine += bound * (multiplier - plain / volume) * weights - multiplier * ones

    def excess(self, mu: Array, bounds: Sequence[float]) -> float:
        load = np.empty_like(mu)
        self.remainder(mu, bounds, load)
        return sum(float(mu[field.part] @ load[field.part]) for field in self._fields)

    def _on_free_nodes(self, mu: Array, bounds: Sequence[float], out: Array) -> Array:
        """A Dirichlet node keeps m̄. With m = 0 there, no μ could make it follow its value."""
        self._apply(mu, bounds, out)
        field = self._fields[0]
        if not field.conserved and field.fixed is not None:
            out[field.part][field.fixed] = 0
        return out


class Diagonal(Remainder):
    """On lumped nodes, a field that is not conserved has one number m at each."""

    def __init__(self, mobility: Mobility, indices: list[int], scope: Scope) -> None:
        super().__init__(mobility, indices, scope)
        space, self.judge = self._fields[0].space, Judge(mobility, scope.flow)
        v = ufl.Coefficient(space.V)
        form = space.weighted(mobility.entries[0][0] * v * ufl.dx(space.V.mesh), nodal=True)
        self._kernel = Explicit(form, {v: indices[0]}, scope)
        self._constants = [c for c in mobility.inputs if isinstance(c, fem.Constant)]
        if scope.stationary and scope.flow.time is not None:
            self._constants.append(scope.flow.time)
        self.refresh()

    def refresh(self) -> None:
        self._kernel.refresh()
        self._x = np.empty(0)
        self._values: list[Any] | None = None  # of the Constants, as `_masses` has them

    def read(self, x: Array) -> None:
        values = [constant.value.tolist() for constant in self._constants]
        if anywhere(self._comm, values != self._values or not np.array_equal(x, self._x)):
            self._x, self._values = x.copy(), values
            self._kernel.read(x)
            self._masses = self._kernel.load(self._load)[self._fields[0].part]

    def measure(self) -> Verdict:
        m = self._masses / self._fields[0].space.weights
        extremes = np.array([m.max(initial=-np.inf), -m.min(initial=np.inf)])
        high, low = reduce(self._comm, np.where(np.isnan(extremes), np.inf, extremes), MPI.MAX)
        return self.judge(-low, high)

    def _apply(self, mu: Array, bounds: Sequence[float], out: Array) -> None:
        field = self._fields[0]
        mine = np.multiply(field.space.weights, bounds[self.indices[0]], out=out[field.part])
        mine -= np.fmax(self._masses, 0)
        mine *= mu[field.part]


class Integrated(Remainder):
    """By quadrature. The load is the derivative of ½|v|² in Ḡ − G, at v = μ."""

    def __init__(self, mobility: Mobility, indices: list[int], scope: Scope) -> None:
        super().__init__(mobility, indices, scope)
        field = max(self._fields, key=lambda field: field.space.element.degree)
        mesh, size = field.space.V.mesh, len(mobility.entries)
        dx = ufl.dx(domain=mesh, metadata=rule(field, uniform=False))
        self._bounds = fem.Constant(mesh, np.zeros(len(indices)))
        bounds = [self._bounds[i % len(indices)] for i in range(size)]
        matrix = self._matrix
        rest = [[bounds[i] * (i == j) - matrix[i][j] for j in range(size)] for i in range(size)]
        tests = {ufl.Coefficient(scope.fields[i].space.V): i for i in indices}
        form = forms.dissipation(rest, list(tests), field.conserved, dx)
        self._kernel = Explicit(field.space.weighted(form), tests, scope, exact=True)
        self.judge = self._gauge = Gauge(mobility, scope, dx, bounds)
        self._x = self._in_kernel = np.empty(0)

    def refresh(self) -> None:
        self._kernel.refresh()
        self._gauge.refresh()
        self._x = self._in_kernel = np.empty(0)

    def read(self, x: Array) -> None:
        self._x = x

    def excess(self, mu: Array, bounds: Sequence[float]) -> float:
        field = self._fields[0]
        if field.volume_preserving or not (field.conserved or field.fixed is None):
            return super().excess(mu, bounds)
        return 2 * self._prepared(bounds).value(mu)

    def _prepared(self, bounds: Sequence[float]) -> Explicit:
        if self._in_kernel is not self._x or self._flow.equilibria:
            self._kernel.read(self._x)
            self._in_kernel = self._x
        self._bounds.value = [bounds[i] for i in self.indices]
        return self._kernel

    def measure(self) -> Verdict:
        return self._gauge.measure(self._x)

    def _apply(self, mu: Array, bounds: Sequence[float], out: Array) -> None:
        if len(self.indices) == len(self._flow.fields):
            self._prepared(bounds).load(out, mu)
            return
        self._prepared(bounds).load(self._load, mu)
        for field in self._fields:
            out[field.part] = self._load[field.part]


def entries(mobility: Mobility) -> list[list[Expr]]:
    """The mobility as a step takes it. An extrapolated field may make a scalar one negative."""
    return (
        [[ufl.max_value(mobility.entries[0][0], 0)]]
        if len(mobility.entries) == 1
        else (mobility.entries)
    )


def _vanishes_at_a_bound(mobility: Mobility, flow: GradientFlow) -> bool:
    i, first = flow.indices(mobility)[0], mobility.entries[0][0]
    ends = (0,) if any(i in group for group in flow.simplices) else flow.dynamics[i].bounds
    zero = fem.Constant(flow.mesh, 0.0)  # UFL would refuse to fold 1/0
    for end in (end for end in ends if end is not None):
        with suppress(ValueError):  # a gradient of a constant
            at_bound = sample([ufl.replace(first, {flow.fields[i]: zero + end})], flow.mesh)
            if not anywhere(flow.mesh.comm, (at_bound > 0).any()):
                return True
    return False


def rule(field: DiscreteField, uniform: bool) -> dict[str, Any]:
    """A quadrature that gives Ḡ as A has it, and is fine enough to follow the mobility."""
    space = field.space
    if own := space.stiffness_rule if field.conserved else space.dx.metadata():
        return dict(own)
    form = (space.stiffness if field.conserved else space.mass).form
    degree = quadrature.requested(form.integrals()[0], space)["quadrature_degree"]
    return {"quadrature_degree": degree if uniform else max(degree, 2 * space.element.degree)}
