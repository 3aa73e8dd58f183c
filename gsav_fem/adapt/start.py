"""Evaluates the start again and again, until its mesh resolves it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from dolfinx import fem

from ..flow.gradient_flow import GradientFlow
from ..flow.recipes import Recipe
from ..galerkin.boundary import Conditions
from ..parallel import Array, anywhere, reduce
from .belongings import Belongings
from .forest import Slice, TooFine, Wish, exceeds, grow, like, uniformly
from .indicator import order
from .leaves import built
from .marks import along, balls, either, marked, near
from .rebinding import frozen
from .sampling import VISIBLE, seeds
from .settings import Refine
from .sizing import Gauge, Survey
from .transfer import Transfer

PROBE_NODES = 2**14  # tuned: of the even mesh on which a formula is searched for seeds
# Tuned: a jump has a larger detail than this on any mesh. It is taken for one if it keeps a
# quarter of that while the cells are quartered so many times.
JUMP, ZOOMS = 0.02, 4
# Derived: each round may quarter the cells, and so many rounds pass the least that can be made.
ROUNDS = 12


class Start:
    """Paints the fields that have `recipes`. Others keep their shape. Methods are collective.

    With `walls`, the fields also get their Dirichlet values.
    """

    def __init__(
        self,
        belongings: Belongings,
        flow: GradientFlow,
        recipes: Mapping[fem.Function, Recipe],
        settings: Refine,
        walls: bool,
    ) -> None:
        self._belongings, self._flow, self._recipes = belongings, flow, recipes
        self._settings, self._first = settings, belongings.leaves
        self._roots, self._least = self._first.roots, settings.finest or 0.0
        self._held = [each for each in flow.dynamics if each.bcs and walls]
        self._rough = {field for field in recipes if recipes[field].random}
        # Each mesh gets these from the first, so that a coarse one on the way loses nothing.
        self._bases = {
            f: (frozen(f.function_space), recipes[f].base if f in recipes else f.x.array.copy())
            for f in flow.fields
        }

    def resolve(self, gauge: Gauge) -> Gauge:
        """Move all to the mesh that the start needs. Raises TooFine."""
        strokes = [(f, stroke) for f, recipe in self._recipes.items() for stroke in recipe.strokes]
        formulas = [(f, stroke.value) for f, stroke in strokes if stroke.value is not None]
        wishes = [uniformly(self._roots, self._probe_size())] if formulas else []
        for field, (_, distance, width, _) in strokes:
            size = max(VISIBLE * width * order(field.function_space), self._least)
            wishes += [along(self._roots, distance, size)] if distance else []
        if wishes:
            self._refine(wishes, gauge)
        else:
            self._hold()
        for field, formula in formulas:
            x, sizes = seeds(field, formula, leaves := self._belongings.leaves)
            if anywhere(self._roots.comm, len(x)):
                sizes = np.maximum(sizes, self._least)
                self._refine([marked(self._roots, leaves.bounds, x, sizes, 0)], gauge)

        # No mesh resolves a jump. The flow will smooth it, and the mesh can follow from there.
        suspects = dict.fromkeys([*(f for f, _ in formulas), *(d.field for d in self._held)])
        if jumps := {f for f in suspects if not self._least and self._has_jump(f, gauge)}:
            self._rough |= jumps
            size = self._probe_size() / (4 if self._roots.cells.is_simplex else 1)
            size = min(size, self._belongings.leaves.least)
            self._settings = replace(self._settings, finest=min(size, self._settled(gauge).finest))
        return self._settled(gauge)

    def _settled(self, gauge: Gauge) -> Gauge:
        for _ in range(ROUNDS):
            gauge = gauge._replace(finest=(survey := self._survey(gauge)).gauge.finest)
            if not (grown := survey.better(coarsen=True)):
                break
            self._go(grown)
        return survey.gauge

    def _survey(self, gauge: Gauge) -> Survey:
        fields = self._flow.fields
        last = gauge._replace(sharpest=[np.inf if f in self._rough else 0 for f in fields])
        return Survey(fields, self._belongings.leaves, self._settings, last, early=True)

    def _go(self, grown: Slice) -> None:
        self._belongings.move(*built(grown))
        transfer = Transfer(self._first, self._belongings.leaves)
        for field, (space, base) in self._bases.items():
            if base is not None:
                field.x.array[:] = transfer(space, field.function_space, base[None])[0]
            for stroke in self._recipes[field].strokes if field in self._recipes else ():
                stroke.paint(field)
        self._hold()

    def _hold(self) -> None:
        for each in self._held:
            values, marks = Conditions(each.field, each.bcs, self._flow).marked_values()
            each.field.x.array[marks > 0] = values[marks > 0]
            each.field.x.scatter_forward()

    def _refine(self, wishes: list[Wish], gauge: Gauge) -> None:
        """Cut further where the wishes ask for it."""
        leaves, most = self._belongings.leaves, self._survey(gauge).most_cells
        wish = either([like(leaves.codes(), leaves.bounds), *wishes])
        self._go(grow(self._roots, leaves.bounds, wish, most))

    def _probe_size(self) -> float:
        roots, fields = self._roots, self._flow.fields
        nodes = min(PROBE_NODES, self._settings.max_unknowns / len(fields) / 4**roots.dim)
        volume = reduce(roots.comm, [self._first.volumes.sum()])[0]
        if not roots.cells.is_simplex:  # as if all were like the least, for a box may be graded
            volume = len(roots.cells) * roots.sizes.min() ** roots.dim
        degree = max(order(field.function_space) for field in fields)
        return max(float(degree * (volume / nodes) ** (1 / roots.dim)), self._least)

    def _has_jump(self, field: fem.Function, gauge: Gauge) -> bool:
        """Whether its largest detail stays as large in ever smaller cells around that one place."""
        leaves, roots = self._belongings.leaves, self._roots
        first, place, size = self._worst(field, gauge, np.inf)
        if first < JUMP:
            return False
        present, detail = like(leaves.codes(), leaves.bounds), first
        with suppress(TooFine):
            for _ in range(ZOOMS):
                if detail < first / 4:
                    break
                wish = near(roots, leaves.bounds, place[None], np.array([size / 4]), size)
                self._go(grow(roots, leaves.bounds, either([present, wish])))
                detail, place, size = self._worst(field, gauge, size / 4)
        self._go(grow(roots, leaves.bounds, present))
        return detail >= first / 4

    def _worst(self, field: fem.Function, gauge: Gauge, most: float) -> tuple[float, Array, float]:
        """The largest detail in cells up to this size, and that cell's centre and size."""
        leaves, i = self._belongings.leaves, [f is field for f in self._flow.fields].index(True)
        details = self._survey(gauge).details[i] * ~exceeds(leaves.sizes, most)
        # Rounded, so that the ranks do not decide between cells that are alike.
        rows = [details.round(9), balls(leaves.cells)[0][: leaves.owned], leaves.sizes]
        table = np.column_stack(rows)
        best = table[np.lexsort(table.T[::-1])[-1:]].tolist()
        detail, *place, size = max(row for own in self._roots.comm.allgather(best) for row in own)
        return detail, np.array(place), size
