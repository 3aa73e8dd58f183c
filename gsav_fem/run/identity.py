"""Numbers that tell one mesh and problem from another, on any number of ranks."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..errors import StepError
from ..flow.drives import NAMES
from ..flow.expressions import Expr, terminals
from ..flow.gradient_flow import GradientFlow, InverseLaplacian, SquaredLaplacian, bounding_box
from ..flow.logarithm import LOWEST_CUTOFF, Cutoff
from ..galerkin.lumping import is_plain
from ..galerkin.problem import Problem
from ..io.identity import BY_TERM, PROBED, Facts, Identity
from ..linear.base import Solver
from ..parallel import reduce
from .fingerprint import fingerprints

FORMER_CUTOFF = 1e-4  # of `xlogx`, with which the values in checkpoints are made
SOME_TIME = 0.37  # at which terms in time are compared
# Derived: what round-off may leave of terms that cancel, as those of a stream in a periodic box do.
CANCELLED = 1e-12


def identity(problem: Problem, solver: Solver) -> Identity:
    """Energies are compared by their values, not by how they are written. Collective.

    The values on a fixed wave tell of the discrete problem, and the fingerprints of its formulas.
    Checkpoints hold both, so a change to the meaning of one needs a new name for it.
    """
    flow, mesh = problem.flow, problem.flow.mesh
    low, high = bounding_box(mesh)
    wave, load = np.empty((2, problem.size))
    mobilities, conditions = [], []
    problem.set_time(SOME_TIME)
    for i, field in enumerate(problem.fields):
        x = (field.space.V.tabulate_dof_coordinates() - low) / np.linalg.norm(high - low)
        wave[field.part] = values = field.space.restrict(0.3 + 0.1 * np.cos(x @ [7, 5, 3] + i))
        factor, form = field.kinetics
        if form in (field.space.mass, field.space.stiffness):
            mobilities.append((factor if field.conserved else 1 / factor) / problem.comm.size)
        else:
            mobilities.append(factor * values @ form.action(values))
        field.prescribe()
        prescribed = np.nan * values if field.prescribed is None else field.prescribed
        conditions += [np.nansum(values + 0 * prescribed), np.nansum(values * prescribed)]

    x, image = np.empty((2, solver.size))
    solver.encode(wave, x)
    solver.quadratic(x, image)
    sources, potential, terms = [np.nan, np.nan], np.nan, 0.0
    # The wave may be no state that has an equilibrium.
    with _former_cutoffs(problem), suppress(StepError):
        for i, t in enumerate((0.0, SOME_TIME)):
            problem.source(wave, t, load)
            sources[i] = float(load @ wave)
            terms += float(np.nansum(np.abs(load * wave)))
        potential = sum(problem.potentials.evaluate(wave))
    partials: list[ArrayLike] = [[x @ image / 2], [potential], mobilities, sources, conditions]
    # Checkpoints from before each term was lumped by itself hold other energies.
    names = PROBED if is_plain(flow, [field.space for field in problem.fields]) else BY_TERM
    return Identity(
        mesh={
            "cell type": mesh.topology.cell_type.name,
            "number of cells": mesh.topology.index_map(mesh.topology.dim).size_global,
            "extent": (high - low).tolist(),
        },
        problem={
            "dynamics": [type(dynamics).__name__ for dynamics in flow.dynamics],
            "degree": [field.ufl_element().degree for field in problem.components.user.fields],
            "periodic": flow.translations.tolist(),
            "lumped": flow.lumped,
            "number of potentials": len(flow.potential),
        }
        | _equilibrium_facts(flow)
        | _shape_facts(problem.components.user)
        | {k: reduce(problem.comm, v).tolist() for k, v in zip(names, partials, strict=True)},
        formulas=fingerprints(formulas(flow), variables(flow), mesh),
        round_off={"source": CANCELLED * float(reduce(problem.comm, [terms])[0])},
    )


def formulas(flow: GradientFlow) -> Iterator[tuple[str, ufl.Form | Expr]]:
    """All the UFL that makes the problem. Items of one name are added up.

    Checkpoints hold the names. What a flow does not have needs no item: a missing name is zero.
    """
    for item in flow.quadratic:
        # An operator is known by any formula that holds its field and its numbers.
        if isinstance(item, SquaredLaplacian):
            yield (
                "SquaredLaplacian",
                item.coefficient * (item.field.dx(0) + item.shift * item.field) ** 2,
            )
        elif isinstance(item, InverseLaplacian):
            yield "InverseLaplacian", item.coefficient * item.field**2
        else:
            yield "quadratic energy", item
    for form in flow.potential:
        yield "potential", form
    for j, form in enumerate(flow.constraints):
        yield f"constraint {j}", form
    for j, group in enumerate(flow.simplices):
        yield f"simplex {j}", sum(flow.fields[i] for i in group)
    if flow.weight is not None:
        yield "weight", flow.weight
    for mobility in flow.mobilities:
        yield f"mobility of field {flow.indices(mobility)[0]}", mobility.value
    for i, diffusivity in flow.diffusivities.items():
        yield f"diffusivity of field {i}", diffusivity.value
    for i, dynamics in enumerate(flow.dynamics):
        for name in ("source", "flux"):
            if (term := getattr(dynamics, name)) is not None:
                yield f"{name} of field {i}", term
        for name, end in zip(("lower", "upper"), dynamics.bounds, strict=True):
            if end is not None:  # a bound of zero differs from none
                yield f"{name} bound of field {i}", dynamics.field - end
        if dynamics.irreversible:
            yield f"irreversibility of field {i}", 1
        if dynamics.noise and dynamics.noisy:
            yield f"kT of field {i}", dynamics.noise.kT
            yield f"seed of field {i}", 1 + dynamics.noise.seed % 999_983
    for k, value in enumerate(flow.boundary_values):
        yield f"value of Dirichlet condition {k}", value


def variables(flow: GradientFlow) -> dict[Expr, str]:
    """What the run itself changes. Every other Function and Constant counts by its values."""
    names = {field: f"field {i}" for i, field in enumerate(flow.fields + flow.equilibrium_fields)}
    names |= {f: f"{NAMES[row]} {i}" for f, (row, i) in flow.derived.items()}
    return names if flow.time is None else names | {flow.time: "time"}


def _equilibrium_facts(flow: GradientFlow) -> Facts:
    """The degree of each Equilibrium field, and its components. A scalar has none."""
    spaces = [field.function_space for field in flow.equilibrium_fields]
    facts = [[V.ufl_element().degree, sum(V.value_shape)] for V in spaces]
    return {"Equilibrium fields": facts} if facts else {}


def _shape_facts(flow: GradientFlow) -> Facts:
    """Each field's rows and columns, with 0 for none, and whether it is symmetric."""
    shapes = [(field.ufl_shape, field.ufl_element().is_symmetric) for field in flow.fields]
    facts = [[*(*shape, 0, 0)[:2], int(len(shape) == 2 and same)] for shape, same in shapes]
    return {"shapes": facts} if np.any(facts) else {}


@contextmanager
def _former_cutoffs(problem: Problem) -> Iterator[None]:
    """The wave may leave a logarithm's domain, and its values must not depend on the run."""
    found = set().union(*map(terminals, problem.sources.terms))
    automatic = [c for c in found if isinstance(c, Cutoff) and c.automatic]
    widths = problem.kinks.widths
    try:
        problem.kinks.widths = 0 * widths
        for cutoff in automatic:
            cutoff.value = FORMER_CUTOFF
        problem.sources.refresh()
        with problem.cutoffs.raised(FORMER_CUTOFF):
            yield
    finally:
        problem.kinks.widths = widths
        for cutoff in automatic:
            cutoff.value = LOWEST_CUTOFF
        problem.sources.refresh()
