"""The potentials of a flow that has fields in equilibrium."""

from collections.abc import Iterator, Sequence

import numpy as np
import ufl
from dolfinx import fem

from ...errors import StepError
from ...flow.expressions import terminals
from ...flow.gradient_flow import GradientFlow
from ...parallel import Array
from ..operators import DiscreteField
from ..potentials.potential import VALUE
from ..potentials.total import Potentials
from .energy import Energy
from .response import Response
from .stationary import Stationary
from .unknowns import Unknowns, members


class RelaxedPotentials(Potentials):
    """Every term with u counts to the first potential that has one.

    Only their sum is stationary in u, so only its derivative is ∂E/∂φ.
    """

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        flow: GradientFlow,
        fields: Sequence[DiscreteField],
        growth: int,
    ) -> None:
        def terms(form: ufl.Form, coupled: bool) -> list[ufl.Integral]:
            found = ((p, terminals(p.integrand())) for p in form.integrals())
            return [p for p, used in found if used.isdisjoint(flow.equilibrium_fields) != coupled]

        super().__init__([ufl.Form(terms(f, False)) for f in forms], flow.fields, fields, growth)
        self._index = next(i for i, form in enumerate(forms) if terms(form, True))
        unknowns = Unknowns(members(flow.equilibria, [f.space for f in fields]), flow.mesh.comm)
        coupled = ufl.Form([part for form in forms for part in terms(form, True)])
        self._energy = Energy(coupled, flow.fields, fields, unknowns, growth)
        held = flow.time is not None and any(each.bcs for each in flow.equilibria)  # may move
        self.stationary = Stationary(
            self._energy, unknowns, held or flow.time in terminals(coupled)
        )
        self._response = Response(self._energy, unknowns)

    def refresh(self) -> None:
        super().refresh()
        self.stationary.refresh()

    def terms(self, functions: Sequence[fem.Function]) -> list[ufl.Form]:
        """The functions stand for the fields, and then for the components of u."""
        own = super().terms(functions[: len(self._fields)])
        return own + self._energy.by_fields.terms(functions)

    def walls(self, i: int) -> Iterator[ufl.Integral]:
        yield from super().walls(i)
        yield from self._energy.by_fields.walls(i)

    def evaluate(self, x: Array, loads: Array | None = None) -> list[float]:
        energies = super().evaluate(x, loads)
        load = None if loads is None else loads[self._index]
        energies[self._index] += self._energy.evaluate(x, self.stationary.at(x), load)
        return energies

    def curvature(self, x: Array) -> tuple[Array, Array]:
        """F″ is E″ at a frozen u. The response of u lowers it at a minimum, and else raises it."""
        convex, concave = super().curvature(x)
        try:
            u, stiffness = self.stationary.at(x), self.stationary.stiffness(x)
            response = self._response.bounds(x, u, stiffness)
        except StepError:
            return convex + np.inf, concave + np.inf
        frozen = self._energy.by_fields.curvature(np.concatenate([x, u]))
        for total, part, sign in zip((convex, concave), frozen, (-1, 1), strict=True):
            total += part[: len(total)]
            if sign in stiffness.signs:
                total[:, VALUE] += response
        return convex, concave
