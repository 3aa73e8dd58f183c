"""What the constant matrix holds of each `Diffusing` field.

Its whole current is a load. The stabiliser Σ(φ − φ̂) makes that implicit: exactly, if it holds the
diffusivity itself, and else as far as a bound on it can.
"""

import ufl

from ..flow.gradient_flow import GradientFlow
from ..parallel import Array
from .explicit import Scope
from .gauges import Gauge
from .potentials.potential import GRADIENT

# Derived: the unit of such a field, in which it adds nothing to the curvature of the others.
NO_UNIT = 1e-100


def steady_part(flow: GradientFlow) -> list[ufl.Form]:
    """½ D∇φ·∇φ, for each diffusivity that never changes."""
    slopes = {i: ufl.grad(flow.fields[i]) for i in flow.diffusivities}
    return [
        ufl.inner(each.value * slopes[i], slopes[i]) / 2 * ufl.dx(domain=flow.mesh)
        for i, each in flow.diffusivities.items()
        if flow.is_steady(each.value)
    ]


class Diffusion:
    """Methods are collective, and the time must be set before.

    Attributes:
        fields: the numbers of the Diffusing ones.
        gauges: by those, of each diffusivity that changes.
    """

    def __init__(self, scope: Scope) -> None:
        flow, self.fields = scope.flow, list(scope.flow.diffusivities)
        self.gauges: dict[int, Gauge] = {}
        for i, each in flow.diffusivities.items():
            if not flow.is_steady(each.value):
                space = scope.fields[i].space
                rule = space.stiffness_rule or {"quadrature_degree": 2 * space.element.degree}
                dx = ufl.dx(domain=flow.mesh, metadata=rule)
                self.gauges[i] = Gauge(each, scope, dx, [0.0] * len(each.entries))

    def bound(self, x: Array, convex: Array, concave: Array) -> None:
        """Replace these fields' curvatures. A diffusivity acts as one in the gradient."""
        convex[self.fields] = concave[self.fields] = 0
        for i, gauge in self.gauges.items():
            convex[i, GRADIENT] = gauge.measure(x).high

    def fault(self, x: Array) -> str | None:
        faults = [gauge.measure(x).fault for gauge in self.gauges.values()]
        return next(filter(None, faults), None)

    def refresh(self) -> None:
        """Take up new values of the user's other Functions."""
        for gauge in self.gauges.values():
            gauge.refresh()
