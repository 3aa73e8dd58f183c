"""Whether each `table` and `kks` is used where it means something."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl

from ..flow.calls import PRESENT, PURE, faults
from ..flow.dirichlet import Dirichlet
from ..flow.expressions import Expr
from ..parallel import Array, reduce
from .boundary import Conditions
from .explicit import Explicit, Scope
from .periodic import without_seams
from .potentials import quadrature


class Limits:
    """Those of some forms and expressions, and of some `Dirichlet` values. Collective.

    Attributes:
        doubt: what was last found wrong with a phase that is present, but not pure.
    """

    def __init__(
        self, items: Sequence[ufl.Form | Expr], walls: Sequence[Dirichlet], scope: Scope
    ) -> None:
        flow, fields, _ = scope
        self._comm = flow.mesh.comm
        self.doubt: str | None = None
        finest = max(range(len(fields)), key=lambda i: fields[i].space.element.degree)
        space, tests, integrals = fields[finest].space, {}, []
        # Each node is visited once, where it has a weight.
        nodal = space.element.degree == 1 or not flow.mesh.ufl_cell().is_simplex
        self._messages: list[str] = []
        for integral in (part for item in items for part in _integrals(item, flow.mesh)):
            if integral.integral_type() == "cell":  # a field is extreme at its nodes
                points = space.element.points
                rule = quadrature.dictated(integral)
                integral = integral.reconstruct(
                    metadata=rule or quadrature.custom(points, np.ones(len(points)))
                )
            for share, message in dict.fromkeys(faults(integral.integrand())):
                tests[v := ufl.Coefficient(space.V)] = finest
                side = v("+") if integral.integral_type() == "interior_facet" else v
                integrals.append(integral.reconstruct(share * side**2 / 2))
                self._messages.append(message)
        forms = [without_seams([ufl.Form([i])], flow.mesh, flow.translations)[0] for i in integrals]
        form = ufl.Form([part for each in forms for part in each.integrals()])
        self._gauges = Explicit(form, tests, scope, exact=not nodal, nodal=nodal) if tests else None
        self._walls = [
            (Conditions(flow.fields[finest], [Dirichlet(share, bc.where)], flow), message)
            for bc in walls
            for share, message in faults(bc.value)
        ]

    def refresh(self) -> None:
        """Take up new values of the user's other Functions."""
        if self._gauges is not None:
            self._gauges.refresh()

    def fault(self, x: Array, drive: Array | None) -> str | None:
        """What is wrong with these fields. The time must be set before."""
        shares = []
        if self._gauges is not None:
            self._gauges.read(x, drive)
            shares = list(zip(self._gauges.extremes()[:, 0], self._messages, strict=True))
        for wall, message in self._walls:
            wall.update()
            largest = wall.marked_values()[0].max(initial=0)
            shares.append((reduce(self._comm, [largest], MPI.MAX)[0], message))
        self.doubt = next((message for share, message in shares if share > PRESENT), None)
        return next((message for share, message in shares if share > PURE), None)


def _integrals(item: ufl.Form | Expr, mesh: object) -> Sequence[ufl.Integral]:
    if isinstance(item, ufl.Form):
        return item.integrals()
    item = ufl.as_ufl(item)
    entries = [item[index] for index in np.ndindex(item.ufl_shape)]
    return (sum(entries) * ufl.dx(domain=mesh)).integrals() if faults(item) else []
