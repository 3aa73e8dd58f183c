"""Ready-made flows. Each function takes the fields, then keywords, and returns a `GradientFlow`.

In their equations, φ_t is the rate of change of the field φ, m is the mobility, and the chemical
potential μ is the variational derivative of the energy E.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from dolfinx.fem import DirichletBC, Function
from ufl import Identity, as_ufl, dx, grad, inner, ln, max_value, min_value, sym, tr

from .arguments import positive
from .flow.checks import as_tensor
from .flow.dirichlet import Dirichlet
from .flow.drives import rate
from .flow.dynamics import Conserved, Nonconserved
from .flow.equilibrium import Equilibrium
from .flow.expressions import Expr
from .flow.gradient_flow import GradientFlow, InverseLaplacian, SquaredLaplacian
from .flow.logarithm import xlogx
from .flow.normal import normal

__all__ = [
    "allen_cahn",
    "block_copolymer",
    "cahn_hilliard",
    "dendrite",
    "elastic_precipitate",
    "flory_huggins",
    "grain_growth",
    "multi_component",
    "phase_field_crystal",
    "thin_film",
]

# PFHub's coefficients of η² to η¹⁰. So steep a well keeps the phases at 0 and 1 under stress.
_PRECIPITATE_WELLS = (
    *(8.072789087, -81.24549382, 408.0297321, -1244.129167, 2444.046270),
    *(-3120.635139, 2506.663551, -1151.003178, 230.2006355),
)


def _gradient(phi: Function) -> Expr:
    return inner(grad(phi), grad(phi)) / 2


def _double_well(phi: Function) -> Expr:
    return (phi**2 - 1) ** 2 / 4


def _switch(phi: Expr) -> Expr:
    return phi**3 * (6 * phi**2 - 15 * phi + 10)


def allen_cahn(
    phi: Function, *, epsilon: float, mobility: Expr = 1, source: Expr = None, **options: Any
) -> GradientFlow:
    """The Allen–Cahn equation, for ordering: φ_t = −mμ + f.

    μ is the derivative of the energy E = ∫ ½|∇φ|² + (φ² − 1)²/(4ε²).

    Args:
        phi: The field, which is −1 and 1 in the two phases.
        epsilon: ε. An interface has the profile tanh(distance/(√2 ε)).
        mobility: m, a number or a UFL expression.
        source: f, a number or a UFL expression.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: `epsilon` or the mobility is not positive.

    Example:
        >>> ordering = gs.models.allen_cahn(c, epsilon=1.5)
    """
    well = _double_well(phi) / positive("epsilon", epsilon) ** 2
    dynamics = Nonconserved(phi, mobility, source=source)
    return GradientFlow(dynamics, _gradient(phi) * dx, well * dx, **options)


def cahn_hilliard(
    phi: Function, *, epsilon: float, mobility: Expr = 1, source: Expr = None, **options: Any
) -> GradientFlow:
    """The Cahn–Hilliard equation, for phase separation: φ_t = ∇·(m∇μ) + f.

    μ is the derivative of the energy E = ∫ ½|∇φ|² + (φ² − 1)²/(4ε²).

    Args:
        phi: The field, which is −1 and 1 in the two phases.
        epsilon: ε. An interface has the profile tanh(distance/(√2 ε)).
        mobility: m, a number or a UFL expression.
        source: f, a number or a UFL expression.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: `epsilon` or the mobility is not positive.

    Example:
        >>> mixture = gs.models.cahn_hilliard(c, epsilon=1.5, periodic=True)
    """
    well = _double_well(phi) / positive("epsilon", epsilon) ** 2
    dynamics = Conserved(phi, mobility, source=source)
    return GradientFlow(dynamics, _gradient(phi) * dx, well * dx, **options)


def flory_huggins(
    phi: Function, *, epsilon: float, theta: float, mobility: Expr = 1, **options: Any
) -> GradientFlow:
    """Phase separation with the entropy of mixing: φ_t = ∇·(m∇μ).

    μ is the derivative of E = ∫ ε²/2 |∇φ|² − θφ²/2 + (1 + φ) ln(1 + φ) + (1 − φ) ln(1 − φ).

    Args:
        phi: The field, between −1 and 1.
        epsilon: ε, which sets the width of interfaces.
        theta: θ, the strength of the repulsion. The phases separate only if it is above 2.
        mobility: m, a number or a UFL expression.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: `epsilon` or the mobility is not positive.

    Example:
        >>> blend = gs.models.flory_huggins(c, epsilon=1.5, theta=3)
    """
    quadratic = positive("epsilon", epsilon) ** 2 * _gradient(phi) * dx
    mixing = xlogx(1 + phi) + xlogx(1 - phi) - theta / 2 * phi**2
    return GradientFlow(Conserved(phi, mobility), quadratic, mixing * dx, **options)


def thin_film(phi: Function, *, epsilon: float, mobility: Expr = 1, **options: Any) -> GradientFlow:
    """The growth of a thin film by epitaxy, without slope selection: φ_t = −mμ.

    μ is the derivative of the energy E = ∫ ε²/2 |Δφ|² − ½ ln(1 + |∇φ|²).

    Args:
        phi: The height of the film.
        epsilon: ε, which sets the size of the first mounds.
        mobility: m, a number or a UFL expression.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: `epsilon` or the mobility is not positive.

    Example:
        >>> mounds = gs.models.thin_film(c, epsilon=1, periodic=True)
    """
    bending = SquaredLaplacian(phi, positive("epsilon", epsilon) ** 2)
    slopes = -ln(1 + inner(grad(phi), grad(phi))) / 2 * dx
    return GradientFlow(Nonconserved(phi, mobility), bending, slopes, **options)


def block_copolymer(
    u: Function,
    v: Function,
    *,
    epsilon_u: float,
    epsilon_v: float,
    sigma: float,
    alpha: float,
    beta: float,
    gamma: float = 0,
    mobility_u: Expr = 1,
    mobility_v: Expr = 1,
    **options: Any,
) -> GradientFlow:
    """Particles u of a copolymer whose blocks v separate inside them. Both fields are conserved.

    The energy is ∫ ε_u²/2 |∇u|² + ε_v²/2 |∇v|² + (u² − 1)²/4 + (v² − 1)²/4 + αuv + βuv² + γu²v
    + σ/2 |(−Δ)^(−1/2)(v − v̄)|², where v̄ is the mean of v.

    Args:
        u: The field that tells the copolymer from the solvent.
        v: The field that tells the two blocks apart.
        epsilon_u: ε_u, the width of the particles' surface.
        epsilon_v: ε_v, the width of the interfaces between blocks.
        sigma: σ, the bond between the blocks. A larger one gives thinner stripes.
        alpha: α, which makes the surface prefer one block.
        beta: β, which keeps the stripes inside the particles if it is negative.
        gamma: γ, a further coupling.
        mobility_u: The mobility of u.
        mobility_v: The mobility of v.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: `sigma` is negative, or a mobility is not positive.

    Example:
        >>> v = fem.Function(V, name="v")
        >>> numbers = dict(epsilon_u=1.5, epsilon_v=1, sigma=0.03, alpha=0.1, beta=-0.75)
        >>> particles = gs.models.block_copolymer(c, v, **numbers)
    """
    gradients = (epsilon_u**2 * _gradient(u) + epsilon_v**2 * _gradient(v)) * dx
    coupling = alpha * u * v + beta * u * v**2 + gamma * u**2 * v
    return GradientFlow(
        [Conserved(u, mobility_u), Conserved(v, mobility_v)],
        [gradients, InverseLaplacian(v, sigma)],
        (_double_well(u) + _double_well(v) + coupling) * dx,
        **options,
    )


def multi_component(
    fields: Sequence[Function], *, epsilon: float, mobility: Expr = 1, **options: Any
) -> GradientFlow:
    """A mixture of n + 1 components, from the conserved fractions φᵢ of the first n.

    The last fraction is 1 − Σφᵢ. The energy is ∫ Σ ε²/2 |∇φᵢ|² + φᵢ²(1 − φᵢ)², summed over all
    n + 1 fractions. Each field follows φ_t = ∇·(m∇μ), where μ is the energy's derivative by it.

    Args:
        fields: The first n fractions.
        epsilon: ε, which sets the width of interfaces.
        mobility: m, a number or a UFL expression.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: `epsilon` or the mobility is not positive.

    Example:
        >>> a, b = fem.Function(V, name="a"), fem.Function(V, name="b")
        >>> ternary = gs.models.multi_component([a, b], epsilon=1.5)
    """
    total = sum(fields)
    gradients = sum(map(_gradient, [*fields, total]))
    wells = sum(phi**2 * (1 - phi) ** 2 for phi in [*fields, total])
    return GradientFlow(
        [Conserved(phi, mobility) for phi in fields],
        positive("epsilon", epsilon) ** 2 * gradients * dx,
        wells * dx,
        **options,
    )


def phase_field_crystal(
    phi: Function, *, epsilon: float, mobility: Expr = 1, **options: Any
) -> GradientFlow:
    """The phase-field crystal, whose peaks are atoms: φ_t = ∇·(m∇μ).

    μ is the derivative of the energy E = ∫ ½|(Δ + 1)φ|² − εφ²/2 + φ⁴/4. The pattern has a
    wavelength near 2π, and the mean of φ selects stripes or a lattice.

    Args:
        phi: The density.
        epsilon: ε, the undercooling.
        mobility: m, a number or a UFL expression.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: The mobility is not positive.

    Example:
        >>> crystal = gs.models.phase_field_crystal(c, epsilon=0.25, periodic=True)
    """
    well = (phi**4 / 4 - epsilon / 2 * phi**2) * dx
    return GradientFlow(Conserved(phi, mobility), SquaredLaplacian(phi, 1, 1), well, **options)


def grain_growth(
    fields: Sequence[Function],
    *,
    width: float,
    tension: float = 1,
    mobility: Expr = 1,
    **options: Any,
) -> GradientFlow:
    """Grains whose boundaries move at mobility × tension × curvature.

    Each field is 1 in its grains and 0 elsewhere, as `starts.voronoi` makes them. A boundary has
    the energy σ = `tension` and the profile ½[1 − tanh(distance/w)], w = `width`. This is the L²
    flow of ∫ 3σw/4 Σ|∇ηᵢ|² + 3σ/w [Σ(ηᵢ⁴/4 − ηᵢ²/2) + 3/2 Σ_{i<j} ηᵢ²ηⱼ² + 1/4].

    Args:
        fields: The order parameters ηᵢ.
        width: w, a length.
        tension: σ, an energy per area of boundary.
        mobility: That of a boundary.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: The width, the tension or the mobility is not positive.

    Example:
        >>> etas = [fem.Function(V, name=f"eta{i}") for i in range(4)]
        >>> grains = gs.models.grain_growth(etas, width=1.5)
    """
    width, tension = positive("width", width), positive("tension", tension)
    squares, fourths = sum(eta**2 for eta in fields), sum(eta**4 for eta in fields)
    wells = 3 / 4 * squares**2 - fourths / 2 - squares / 2 + 1 / 4
    return GradientFlow(
        [Nonconserved(eta, 2 / (3 * width) * mobility) for eta in fields],
        3 / 2 * tension * width * sum(map(_gradient, fields)) * dx,
        3 * tension / width * wells * dx,
        **options,
    )


def dendrite(
    phi: Function,
    temperature: Function,
    *,
    anisotropy: Expr = 0.05,
    diffusivity: Expr = 10,
    coupling: Expr = 15.957,
    **options: Any,
) -> GradientFlow:
    """A cubic crystal that grows into its undercooled melt. The defaults are PFHub's benchmark 3.

    This is Karma and Rappel's model, in units of the interface's width and relaxation time:

        a²φ_t = −δ/δφ ∫ [½a²|∇φ|² + (φ² − 1)²/4] − λU(1 − φ²)²,     U_t = DΔU + φ_t/2.

    With the normal n, a = 1 + ε(4Σnᵢ⁴ − 3), which is 1 + ε cos 4θ in 2-D. The flow's energy is
    that integral plus ∫ ½|∇U|². The undercooling drives the flow, so this energy need not fall.

    Args:
        phi: φ, which is 1 in the solid and −1 in the melt.
        temperature: U = (T − melting point) × heat capacity / latent heat.
        anisotropy: ε. Above 1/15 the model is ill posed.
        diffusivity: D.
        coupling: λ. At λ = D/0.6267 the interface is in local equilibrium.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: The diffusivity is not positive.

    Example:
        >>> phi, U = fem.Function(V, name="phi"), fem.Function(V, name="U")
        >>> gs.starts.seeds(phi, (0, 0), radius=8, width=2**0.5, outside=-1)
        >>> U.x.array[:] = -0.3
        >>> freezing = gs.models.dendrite(phi, U)
    """
    a = 1 + anisotropy * (4 * sum(n**4 for n in normal(phi)) - 3)
    undercooling = -coupling * temperature * (1 - phi**2) ** 2
    return GradientFlow(
        [
            Nonconserved(phi, 1 / a**2, source=undercooling / a**2),
            Nonconserved(temperature, diffusivity, source=rate(phi) / 2),
        ],
        (_gradient(phi) + _gradient(temperature)) * dx,
        ((a**2 - 1) * _gradient(phi) + _double_well(phi)) * dx,
        **options,
    )


def elastic_precipitate(
    eta: Function,
    u: Function,
    *,
    kappa: float = 0.29,
    barrier: float = 0.1,
    misfit: Expr = 0.005,
    stiffness: Sequence[float] = (250, 150, 100),
    contrast: float = 1,
    mobility: Expr = 5,
    bcs: Sequence[DirichletBC | Dirichlet] = (),
    **options: Any,
) -> GradientFlow:
    """A conserved precipitate η = 1 that misfits a cubic crystal. The defaults are PFHub's 4a.

    The energy is ∫ κ/2 |∇η|² + barrier × f(η) + ½ e:C:e, with e = sym ∇u − h × misfit and
    h = η³(6η² − 15η + 10). The wells f are PFHub's, of degree ten. The displacement u is in
    equilibrium under `bcs`; in 2-D it is plane strain. `misfit` is a number or a tensor.
    `stiffness` is C₁₁, C₁₂ and C₄₄ of the matrix, and the precipitate has `contrast` times that.

    Args:
        eta: η, which is 1 in the precipitate and 0 in the matrix.
        u: The displacement, a vector Function.
        kappa: κ, the gradient energy.
        barrier: The factor on the wells.
        misfit: The strain of the free precipitate.
        stiffness: C₁₁, C₁₂ and C₄₄ of the matrix.
        contrast: The stiffness of the precipitate over that of the matrix.
        mobility: That of η.
        bcs: Conditions on u, as for `Equilibrium`.
        **options: Keywords of `GradientFlow`, such as `periodic` and `lumped`.

    Returns:
        The flow, for `solve`.

    Raises:
        ValueError: The crystal is unstable, or a coefficient is not positive.

    Example:
        >>> u = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))), name="u")
        >>> precipitate = gs.models.elastic_precipitate(c, u, contrast=1.1)
    """
    h, (c11, c12, c44) = _switch(eta), stiffness
    if not (c11 > c12 > -c11 / 2 and c44 > 0):
        raise ValueError("A stable crystal has C₁₁ > C₁₂ > −C₁₁/2 and C₄₄ > 0. Check stiffness.")
    misfit = as_ufl(as_tensor(misfit))
    e = sym(grad(u)) - h * (misfit if misfit.ufl_shape else misfit * Identity(len(u)))
    stretch = sum(e[i, i] ** 2 for i in range(len(u)))
    elastic = c12 / 2 * tr(e) ** 2 + c44 * inner(e, e) + ((c11 - c12) / 2 - c44) * stretch
    if positive("contrast", contrast) != 1:  # the bounds keep C positive if η overshoots
        elastic *= 1 + (contrast - 1) * _switch(max_value(min_value(eta, 1), 0))
    wells = eta**2 * reduce(lambda total, a: total * eta + a, reversed(_PRECIPITATE_WELLS))
    return GradientFlow(
        [Conserved(eta, mobility), Equilibrium(u, bcs=bcs)],
        positive("kappa", kappa) * _gradient(eta) * dx,
        positive("barrier", barrier) * wells * dx + elastic * dx,
        **options,
    )
