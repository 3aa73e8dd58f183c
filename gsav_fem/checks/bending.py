"""How many nodes the interface of a fourth-order energy needs.

In a bending energy, large terms cancel across the interface. The mesh's error is a part of those
terms, but only what is left of them moves the interface.
"""

import numpy as np
import ufl

from ..flow.expressions import has_second_derivatives
from ..parallel import Array, reduce
from .run import Run

# Tuned on circles under Willmore flow with radii of 2 to 8 widths, for an error of about 15%.
SPACINGS = 3.1
BINS = 200  # tuned: of the field's range, in which to find its two phases
NEAR = 0.1  # of the range: a value this near to an end belongs to a phase, as in the width
LEAST_BULK = 0.5  # derived: a sine wave has 0.41 of its values that near to its ends


def needed_spacings(run: Run, i: int, levels: tuple[float, float]) -> float:
    """For field i, if it has such an energy and two phases; else 0. Collective."""
    flow, field = run.problem.flow, run.problem.fields[i]
    forms = [form for form in flow.quadratic if isinstance(form, ufl.Form)]
    forms = [form for form in forms if form.integrals_by_type("interior_facet")]
    if not (field.squared or any(has_second_derivatives(f, [flow.fields[i]]) for f in forms)):
        return 0.0
    x, weights = run.newest[field.part], field.space.weights
    tables = [np.histogram(x, BINS, levels, weights=w)[0] for w in (weights, weights * x)]
    volumes, sums = reduce(field.space.comm, tables)
    ends = np.arange(BINS)[: int(NEAR * BINS)], np.arange(BINS)[-int(NEAR * BINS) :]
    parts = np.array([volumes[end].sum() for end in ends])
    if parts.min() <= 0 or parts.sum() < LEAST_BULK * volumes.sum():
        return 0.0
    low, high = (sums[k] / volumes[k] for k in (end[volumes[end].argmax()] for end in ends))
    share = (sums.sum() / volumes.sum() - low) / (high - low)
    bulk = (1 - share) * _energies(run, i, low) + share * _energies(run, i, high)
    quadratic, total = np.array([run.observables.quadratic, run.observables.energy]) - bulk
    # The error falls as h² at degree 1, and at least as h⁴ above it.
    order = 2 * min(field.space.element.degree, 2)
    return (
        float(SPACINGS * (quadratic / abs(total)) ** (1 / order)) if quadratic > abs(total) else 0
    )


def _energies(run: Run, i: int, level: float) -> Array:
    """The quadratic and the whole energy, with field i at that level everywhere."""
    values, (x, image) = run.newest.copy(), np.empty((2, run.solver.size))
    values[run.problem.fields[i].part] = level
    run.solver.encode(values, x)
    run.solver.quadratic(x, image)
    parts = [x @ image / 2, sum(run.problem.potentials.evaluate(values))]
    return np.cumsum(reduce(run.problem.comm, parts))
