"""The load of the sources and the fluxes."""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem

from ..flow.drives import CHEMICAL
from ..flow.expressions import Expr, terminals
from ..parallel import Array, reduce
from . import forms
from .explicit import Explicit, Scope
from .periodic import without_seams
from .terms import Point

NUDGE = 1e-6  # derived: of μ, for a difference that needs only a digit or two


class Sources:
    """(f, v) + (J, ∇v) for every field.

    Attributes:
        forced: the fields that have either.
        listeners: those whose load holds a `rate` or a `chemical_potential`, or holds the fields
            on a wall. Any of these would be too stiff to extrapolate.
        heard: by row and field, which of these the loads hold.
        reacting: the fields whose load may hold their own μ.
        hears: by field and field, whether the load of the first holds the second so.
    """

    def __init__(self, scope: Scope) -> None:
        flow, fields, _ = self._scope = scope
        self.forced = [i for i, field in enumerate(fields) if field.forced]
        self.terms = [term for dynamics in flow.dynamics for term in dynamics.forcing]
        self.reactive = any(map(flow.is_reactive, self.terms))
        self.heard = np.zeros((2, len(fields)), dtype=bool)
        self.hears = np.zeros((len(fields),) * 2, dtype=bool)
        tests = {ufl.Coefficient(fields[i].space.V): i for i in self.forced}
        lumped: list[ufl.Integral] = []
        exact: list[ufl.Integral] = []
        for v, i in tests.items():
            dynamics, space = flow.dynamics[i], fields[i].space
            found = set().union(*map(terminals, dynamics.forcing)) & flow.derived.keys()
            for row, speaker in map(flow.derived.__getitem__, found):
                self.heard[row, speaker] = self.hears[i, speaker] = True
            for part in self._source(i, v, fields[i].divided):
                if part.integral_type() != "cell" and flow.is_reactive(part.integrand()):
                    self.hears[i, i] = True
                # A given inflow is integrated as its measure says, so the mass gains just that.
                given = isinstance(dynamics.source, ufl.Form)
                given = given and not flow.is_reactive(part.integrand())
                into = exact if given and flow.lumped else lumped
                into += space.weighted(ufl.Form([part]), nodal=into is lumped).integrals()
            if dynamics.current is not None:
                dx = ufl.dx(domain=flow.mesh, metadata=space.stiffness_rule)
                exact += space.weighted(forms.flux(dynamics.current, v, dx)).integrals()
        self.listeners: list[int] = np.flatnonzero(self.hears.any(axis=1)).tolist()
        self.reacting = [i for i in self.listeners if self.hears[i, i] and self.heard[CHEMICAL, i]]
        self._parts = [
            Explicit(ufl.Form(integrals), tests, scope, exact=integrals is exact)
            for integrals in (lumped, exact)
            if integrals
        ]
        self._work = np.zeros(fields[-1].part.stop if len(self._parts) > 1 else 0)

    def __bool__(self) -> bool:
        return bool(self._parts)

    def supply(self, point: Point, bounds: Sequence[float]) -> Array:
        out = np.empty(len(point.values))
        self.load(point.values, point.drive, out)
        return out

    def forms(self, chemical: Sequence[fem.Function]) -> Iterator[tuple[int, ufl.Form]]:
        for part in self._parts:
            yield from part.forms()

    def load(self, x: Array, drive: Array | None, out: Array) -> None:
        """The load at the time that is set. A `divided` field has its load over the mobility."""
        if not self._parts:
            out[:] = 0
        for n, part in enumerate(self._parts):
            part.read(x, drive)
            if n:
                out += part.load(self._work)
            else:
                part.load(out)

    def reactions(self, x: Array, drive: Array) -> Array:
        """Each field's |∂f/∂μ|, about, where it is not zero. A wall counts as a layer of cells."""
        fields, comm = self._scope.fields, self._scope.flow.mesh.comm
        found, (before, after) = np.zeros(len(fields)), np.empty((2, len(x)))
        self.load(x, drive, before)
        for i in self.reacting:
            part, space, nudged = fields[i].part, fields[i].space, drive.copy()
            mu = nudged[CHEMICAL, part]
            nudge = NUDGE * (np.sqrt(reduce(comm, [mu @ mu])[0] / space.global_size) or 1.0)
            mu += nudge
            self.load(x, nudged, after)
            slopes = np.abs(after[part] - before[part]) / nudge
            above, below = reduce(comm, [slopes @ slopes, slopes @ np.abs(space.weights)])
            found[i] = above / below if below else 0.0
        return found

    def refresh(self) -> None:
        """Take up new values of the user's other Functions."""
        for part in self._parts:
            part.refresh()

    def _source(self, i: int, v: fem.Function | Expr, divided: bool) -> list[ufl.Integral]:
        flow = self._scope.flow
        source, mobility = flow.dynamics[i].source, flow.dynamics[i].mobility
        if source is None:
            return []
        if not isinstance(source, ufl.Form):
            source = ufl.as_ufl(source) * ufl.dx(domain=flow.mesh)
        (source,) = without_seams([source], flow.mesh, flow.translations)
        return list(forms.source(source, v, mobility if divided else 1).integrals())
