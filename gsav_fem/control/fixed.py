"""A fixed step, watched for the ways in which it can go wrong unseen."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import StepError
from ..galerkin.switches import Switches
from ..method.estimate import Estimator
from ..method.formulas import BDF1, BDF2, BDF3, CN, Formula
from ..method.integrator import SIGNIFICANT, Attempt, Integrator
from ..method.levels import NEW
from ..method.stabilizers import Automatic, Stabilizer
from ..method.values import Observables, Trial
from .goal import Goal, is_sliver, landed

# Tuned: an estimate costs a solve, so late in a run only every 2⁴th step gets one.
MOST_STRIDE_BITS = 4
# Tuned: the curvature is measured at each of the first steps, and then at every few.
EARLY_STEPS, CURVATURE_STRIDE = 20, 5
# Derived: so many doublings of the stabiliser span all the digits of a double.
MOST_RETRIES = 60
# Tuned: a rough start dies away within these steps, with most of the error made in them.
ROUGH_STEPS, LASTING_ERROR = 8, 1 / 5
# Tuned: a field whose amplitude has fallen to this fraction has come to rest.
FLAT = 0.1
# Tuned: a field is measured in units no smaller than this part of the largest field's. One that
# starts from zero has a large error beside its own size, and a fixed step cannot shrink for it.
SMALLEST_UNIT = 1e-3
# Tuned: an error is of no account below this part of a field's largest amplitude, or below this
# multiple of the solver's precision.
NEGLIGIBLE_ERROR, ROUND_OFF_MARGIN = 1e-6, 1e3
# Tuned on PFHub 1 and the paper's cases, so that a warning means an error of about a tenth.
XI_LIMIT = 0.1  # on |ξ − 1|
DRIFT_LIMIT = 0.1  # on |Σe − ΣF|, over the energy dissipated
DRIFT_FLOOR, ROUGH_DRIFT_FLOOR = 1e-3, 0.5  # the same over the energy scale; in a rough start
RISE_LIMIT = 1e-3  # on a rise of the energy, over the energy dissipated
ERROR_LIMIT, ERROR_FLOOR = 0.02, 0.05  # on the sum of errors, over the path and the amplitude


@dataclass(frozen=True)
class Tally:
    """What a run at a fixed step has added up. Errors are in units of the fields' amplitude."""

    origin: float
    lowest_energy: float  # less the work, and less `doubt`
    steps: int = 0
    dissipated: float = 0.0
    error: float = 0.0
    path: float = 0.0  # the sum of the steps' changes
    warned: bool = False
    power: float = 0.0  # the mean rate of work in the last step
    doubt: float = 0.0  # a bound on the error of the work


class FixedStep:
    """Takes steps of one length, and warns once if they are too long."""

    def __init__(
        self, integrator: Integrator, stabilizer: Stabilizer, formula: Formula, dt: float
    ) -> None:
        self._integrator, self.stabilizer = integrator, stabilizer
        self._formula, self.dt = formula, dt
        self.estimator = Estimator(integrator)
        self.rejected, self._walls = 0, Switches(integrator.problem.flow, wall_jumps=True)
        self.memory = Tally(0.0, 0.0)

    def restart(self) -> None:
        state = self._integrator.observables
        self.estimator.restart()
        self.memory = Tally(state.t, state.net_energy, warned=self.memory.warned)

    def follow_inputs(self) -> None:
        """A change that the user made to the energy is no fault of the step."""
        net_energy = self._integrator.observables.net_energy - self.memory.doubt
        self.memory = replace(self.memory, lowest_energy=net_energy)

    def step(self, goal: Goal) -> str | None:
        """Take one step, past `until` unless that is binding. Returns a warning that is due."""
        it, tally = self._integrator, self.memory
        t = landed(tally.origin + (tally.steps + 1) * self.dt, self.dt, goal.until)
        if not t > it.observables.t:
            raise StepError(
                f"dt = {self.dt:g} is lost in round-off at t = {t:g}. Start from t = 0."
            )
        # Every early step is sampled, and ever fewer of the later ones.
        stride = 2 ** min(MOST_STRIDE_BITS, max(0, tally.steps.bit_length() - 2))
        sampled = not tally.warned and tally.steps % stride == 0
        if isinstance(self.stabilizer, Automatic):
            attempt, afresh = self._stabilized(self.stabilizer, t, sampled)
        else:
            attempt, afresh = self._attempt(t, sampled), False
        if sampled:
            tally = self._with_error(attempt.trial, stride)
        if goal.binding and t > goal.until:
            attempt = it.shorten(attempt, goal.until)
            tally = replace(tally, origin=goal.until - (tally.steps + 1) * self.dt)
        sliver = is_sliver(attempt.state.dt, self.dt, it.levels.steps[0])
        power, doubt = self._power(attempt.state), tally.doubt + self._doubt(attempt.state)
        it.accept(attempt, replace=sliver, forget=afresh)
        self.memory = replace(
            tally,
            steps=tally.steps + 1,
            dissipated=tally.dissipated + attempt.state.dissipation,
            lowest_energy=min(tally.lowest_energy, attempt.state.net_energy - doubt),
            power=power,
            doubt=doubt,
        )
        if tally.warned or (fault := self._fault(attempt.state)) is None:
            return None
        self.memory = replace(self.memory, warned=True)
        return f"dt = {self.dt:g} is too long for an accurate answer: at t = {t:g}, {fault}"

    def _power(self, state: Observables) -> float:
        return (state.work - self._integrator.observables.work) / state.dt

    def _doubt(self, state: Observables) -> float:
        """The work of the step to this state is known as well as its rate is steady."""
        it = self._integrator
        if not (it.problem.driven or it.problem.heated):
            return 0.0
        if self.memory.steps == 0:  # the rate before the start is not known
            return max(state.net_energy - it.observables.net_energy, 0.0)
        return state.dt * abs(self._power(state) - self.memory.power) + self.dt * abs(
            state.power - it.observables.power
        )

    def _attempt(self, t: float, sampled: bool, afresh: bool = False) -> Attempt:
        """One try at the step; if `afresh`, from the last level alone."""
        it, dt = self._integrator, self.dt
        # A mobility must not be extrapolated across the jump of a wall, nor μ from its impulse.
        since = t - (self._formula.order + 1) * dt
        jumped = bool(it.problem.mobilities) and self._walls.first(since, t) is not None
        afresh |= jumped
        known = 1 if afresh else len(it.levels.steps)
        formula = self._formula if known >= self._formula.order else (BDF1, BDF2)[known - 1]
        sigma = self.stabilizer.sigma(formula, dt)
        attempt = it.attempt(plan := it.plan(formula, t, dt, sigma, afresh), loads=sampled)
        if jumped:
            return it.correct(attempt, plan)
        if known == 1 and self._formula is BDF3:
            # The error of a bdf1 start would cost the third order.
            attempt = it.correct(attempt, it.plan(CN, t, dt, sigma, afresh))
        return attempt

    def _stabilized(self, stabilizer: Automatic, t: float, sampled: bool) -> tuple[Attempt, bool]:
        """Attempt the step, and again with more stabiliser while it proves unstable."""
        it, steps, afresh = self._integrator, self.memory.steps, False
        for _ in range(MOST_RETRIES):
            attempt = self._attempt(t, sampled, afresh)
            plan, energy = attempt.trial.plan, attempt.state.net_energy - self._doubt(attempt.state)
            noise = attempt.scale.noise(attempt.state)
            if energy - it.observables.net_energy - noise <= 0:
                if steps < EARLY_STEPS or steps % CURVATURE_STRIDE == 0:
                    stabilizer.follow(it.levels.values(NEW))
                return attempt, afresh
            convex = stabilizer.measure(it.levels.values(NEW))[0]
            needed = stabilizer.sigma(plan.formula, self.dt, convex)
            if np.any(np.array(needed.multiples) > plan.sigma.multiples):
                stabilizer.raise_towards(convex, stabilizer.measure(it.newest)[1])
            elif (
                energy > it.scale.first_energy + self.memory.doubt + noise
                and len(it.levels.steps) > 1
                and not afresh
            ):
                afresh = True  # bdf1 has no momentum to carry the solution uphill
            else:
                return attempt, afresh
            self.rejected += 1
        raise StepError(
            f"A step of {self.dt:g} stays unstable: the energy may have no lower bound. "
            "Use a smaller dt or dt=Adaptive()."
        )

    def _with_error(self, trial: Trial, stride: int) -> Tally:
        """The tally with the error and the change of `stride` steps like this one."""
        it, tally, estimate = self._integrator, self.memory, self.estimator.estimate(trial)
        # A source sets the scale of a field that it has only begun to move.
        peaks = np.maximum(estimate.peak, estimate.push)
        self.estimator.accept(peaks)
        excess = trial.plan.formula.a * estimate.defect_work.sum() - it.scale.noise(trial.state)
        friction = trial.plan.formula.a * estimate.friction_work.sum()
        lag = excess / friction if excess > 0 and friction > 0 else 0.0
        if tally.steps == 0:
            # The bdf1 start is judged only if it is frozen, and not because it has come to rest.
            flat = (self.estimator.amplitudes(trial.state) <= FLAT * peaks).all()
            if lag < 1 or flat:
                return tally
        # A field at zero still has a size that sets its round-off: that which the energy gives it.
        natural = np.nan_to_num(
            np.abs(it.observables.potential).sum() / it.scale.roughness, posinf=0
        )
        floors = NEGLIGIBLE_ERROR * peaks
        floors += ROUND_OFF_MARGIN * it.solver.precision * np.sqrt(it.observables.squares + natural)
        units = np.maximum(peaks, SMALLEST_UNIT * peaks.max()) if peaks.any() else 1.0
        by_field = np.array([estimate.error, estimate.change, estimate.amplitude, peaks, floors])
        error, change, amplitude, peak, floor = np.linalg.norm(by_field / units, axis=1).tolist()
        weight, error = stride / (max(peak, change, floor) or np.inf), max(error - floor, 0)
        if tally.steps < ROUGH_STEPS and amplitude < peak:
            error *= LASTING_ERROR
        else:
            error = max(error, lag * change)
        return replace(tally, error=tally.error + weight * error, path=tally.path + weight * change)

    def _fault(self, state: Observables) -> str | None:
        it, tally = self._integrator, self.memory
        shorter = "Use a smaller dt, or dt=Adaptive()."
        if np.abs(state.xi - 1).max(initial=0) > XI_LIMIT:
            worst = state.xi[np.abs(state.xi - 1).argmax()]
            return f"ξ = {worst:.3g} has strayed from 1. {shorter} G=Exp() keeps ξ nearest to 1."
        drift = abs(state.carried - state.potential.sum())
        # The first steps from a rough start shed energy that D does not count.
        # Nor does e know of the first push of a source on a field at rest.
        early = ROUGH_DRIFT_FLOOR * it.scale.size + tally.doubt
        floor = DRIFT_FLOOR * it.scale.size if tally.steps > ROUGH_STEPS else early
        if drift > DRIFT_LIMIT * tally.dissipated + floor:
            return (
                f"the modified energy has drifted {drift:.3g} from the true one. {shorter} "
                'relax=True and stabilizer="auto" help too.'
            )
        rise = state.net_energy - tally.doubt - tally.lowest_energy
        noise = SIGNIFICANT * it.scale.noise(state)
        if rise > RISE_LIMIT * tally.dissipated + noise:
            beyond = " beyond the work from outside" * bool(state.work)
            return (
                f"the true energy has risen by {rise:.3g}{beyond}. {shorter} "
                'stabilizer="auto" helps too.'
            )
        if tally.error > ERROR_LIMIT * tally.path + ERROR_FLOOR:
            return (
                f"the steps' defects add up to {tally.error:.2g} times the fields' amplitude, so "
                f"the solution lags. {shorter} A stabiliser adds to the lag."
            )
        return None
