"""The stepper of a run whose mesh follows the solution."""

from collections.abc import Callable, Mapping
from typing import Any

from ..adapt.belongings import Belongings
from ..adapt.forest import Slice, TooFine, from_codes
from ..adapt.leaves import Leaves, built
from ..adapt.refusals import check_values
from ..adapt.settings import Refine
from ..adapt.sizing import Gauge, Motion, Survey
from ..adapt.start import Start
from ..control.goal import Goal
from ..errors import ResolutionWarning
from ..flow import recipes
from ..io.checkpoint import Identity, Labels, Snapshot, Tree
from ..parallel import reduce
from . import garbage
from .handover import Parting, hand_over
from .inputs import Inputs
from .resumable import Moment, Resumable
from .stepper import quiet, warn

# Tuned: steps between two looks at the mesh, and between two trials of a coarser one. A look costs
# a fifth of a step, and a trial a few steps.
LOOK, TRIAL = 2, 32
# Tuned: what fades within this part of the run is too brief to be worth finer cells.
EARLY = 0.01

TOO_FINE = (
    "more than {:.3g} unknowns, or cells 65,000 times smaller than those of your mesh. An "
    "interface may be too thin for this domain, or a field may be singular or have no gradient "
    "energy. Give Refine a `finest`, or a larger `max_unknowns`."
)


class Adapting(Resumable):
    def __init__(self, belongings: Belongings, settings: Refine, *args: Any, **options: Any):
        self._belongings, self._settings = belongings, settings
        self._gauge, self._age = Gauge(), 0  # the steps on this mesh
        super().__init__(*args, **options)

    @property
    def driven(self) -> bool:
        return True

    @property
    def leaves(self) -> Leaves:
        return self._belongings.leaves

    def identify(self) -> Identity:
        """That on the user's first mesh, which a script that resumes will have too."""
        belongings = self._belongings
        if belongings.leaves.total == belongings.roots.total:
            self._inputs.learn_roles()
            return super().identify()
        roots, own = belongings.roots.roots, (self._problem, self._driver, self._inputs)
        with belongings.at_roots(*built(from_codes(roots, []))):
            self._rebuild()
            (inputs := Inputs(self._problem, self._recorder.forms)).learn_roles()
            identity = super().identify()
        self._problem, self._driver, self._inputs = own
        self._diagnoses.follow(self._driver)
        self._inputs.follow(inputs)
        return identity

    def labels_on(self, tree: Tree | None) -> Labels:
        """After going to the mesh of a checkpoint. One without a tree is on the roots."""
        roots = self._belongings.roots.roots
        self._inputs.leave()
        self._belongings.move(*built(from_codes(roots, tree or [])))
        self._rebuild()
        self._renew()
        return self._labels()

    def start(self) -> None:
        made = {f: how for f in self.flow.fields if (how := recipes.recipe(f))}
        check_values(self.flow, made, self._belongings.leaves, self._settings)
        self._problem.set_time(self._t_start)
        try:
            self._paint(made, walls=True)
        except TooFine:
            raise ValueError("The start needs " + self._too_fine) from None
        super().start()

    def advance(self, goal: Goal) -> None:
        super().advance(goal)
        system, now, levels = self._driver.system, self._state, self._driver.state.levels
        if not self._settings.finest and len(levels) > 1:
            change = system.coordinates(levels[0]) - system.coordinates(levels[1])
            (twice,) = reduce(system.comm, [change @ system.linear(change)])
            motion = self._gauge.motion.after(now.quadratic, twice / 2, now.dissipation)
            self._gauge = self._gauge._replace(motion=motion)

    def _paint(self, made: Mapping[Any, recipes.Recipe], walls: bool) -> None:
        mesh, problem = self.flow.mesh, self._problem
        if problem.bounds:  # the user's own values are judged, and not their interpolation
            problem.bounds.admitted(problem.present())
        self._inputs.leave()
        start = Start(self._belongings, self.flow, made, self._settings, walls)
        self._gauge, self._age = start.resolve(self._gauge), 0
        if self.flow.mesh is not mesh:
            self._rebuild(warned=not walls)  # the first mesh may have shown no interface
            self._renew()
            if any(f not in made or made[f].base is not None for f in self.flow.fields):
                self.confine()

    def reseed(self, keep: Callable[[], None]) -> None:
        made = {f: how for f in self.flow.fields if (how := recipes.recipe(f)) and how.strokes}
        if not made:
            return
        keep()
        t, net_energy, mesh = self.t, self._state.net_energy, self.flow.mesh
        try:
            self._paint(made, walls=False)
        except TooFine:
            raise ValueError(f"What a callback drew at t = {t:g} needs {self._too_fine}") from None
        self._remeshes += self.flow.mesh is not mesh
        with quiet():
            self._restart(t, net_energy)
            self._diagnoses.remeshed()

    def adapt(self, t_end: float, keep: Callable[[], None]) -> bool:
        if self._age % LOOK == 0 or self._problem.rewritten():
            early = self.t - self._t_start <= EARLY * (t_end - self._t_start)
            survey = Survey(self.flow.fields, self.leaves, self._settings, self._gauge, early)
            try:
                grown = survey.better(coarsen=self._age > 0 and self._age % TRIAL == 0)
            except TooFine:
                text = f"The run stops at t = {self.t:g}, since the solution needs {self._too_fine}"
                warn(ResolutionWarning(text))
                return False
            if grown:
                keep()
                self.remesh(grown)
            self._gauge = survey.gauge
        self._age += 1
        return True

    def remesh(self, grown: Slice) -> None:
        with quiet():
            self._take_changes()
            parting = Parting.of(self._driver)
            self._inputs.leave()
            transfer = self._belongings.move(*built(grown))
            self._rebuild()
            hand_over(parting, self._driver, transfer)
            self._diagnoses.remeshed()
            self._write(self._driver.newest, self.t)
            self._renew()
        self._age, self._remeshes = 0, self._remeshes + 1

    @property
    def _too_fine(self) -> str:
        return TOO_FINE.format(self._settings.max_unknowns)

    def _rebuild(self, warned: bool = True) -> None:
        self._spent = self.stats
        garbage.prepare(self.flow.mesh.comm)
        with quiet():
            self._build(warned)
        self._diagnoses.follow(self._driver)

    def _renew(self) -> None:
        inputs = self._inputs
        self.record(self._record)
        self._inputs.follow(inputs)

    def moment(self, changed: bool = True) -> Moment:
        moment = super().moment(changed)
        moment.memory.numbers["mesh"] = self._gauge._asdict() | {"age": self._age}
        return moment

    def snapshot(self, *args: Any) -> Snapshot:
        snapshot = super().snapshot(*args)
        snapshot.tree = self._belongings.leaves.codes()
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        if known := snapshot.stepper.get("mesh"):
            self._age, gauge = known["age"], Gauge(*(known[name] for name in Gauge._fields))
            self._gauge = gauge._replace(motion=Motion(*gauge.motion))
