"""The controller and the choice of preconditioner, on numbers alone."""

from dataclasses import replace

import numpy as np
import pytest
from gsav_fem import Adaptive, StepError
from gsav_fem.control.collapse import Collapse
from gsav_fem.control.controller import HIGHEST_ORDER, Controller, Step
from gsav_fem.control.goal import Goal
from gsav_fem.control.renewal import Ledger
from gsav_fem.linear.costs import Price
from gsav_fem.method.bdf import Estimate, is_converged

ONE = np.ones((2, 1))
FAR = Goal(1e9, 1e9)


def begun(order=HIGHEST_ORDER, wary=False, oscillating=False, **settings):
    controller = Controller(Adaptive(**settings), order, wary, oscillating)
    return controller, controller.start(0.0, 1.0, 0.0, ONE)


def steps(controller, progress, error, count, change=0.01):
    """The accepted steps, if that of order k errs by error(t, dt, k); and the rejections."""
    t, taken, rejected = 0.0, [], 0
    while len(taken) < count:
        step = controller.propose(progress := controller.aim(progress, t, FAR, False), t, FAR.until)
        orders = range(max(step.order - 1, 1), step.order + 2)
        errors = {k: error(t, step.dt, k) for k in orders}
        estimate = Estimate(errors[step.order], errors, change * ONE, ONE, False)
        if estimate.error <= 1:
            progress = controller.accept(progress, step, estimate)
            t, taken = step.end, [*taken, step]
        else:
            progress, rejected = controller.reject(progress, step, estimate, "why"), rejected + 1
    return taken, rejected


def smooth(t, dt, k):
    return 1e4 * dt ** (k + 1)


@pytest.mark.parametrize("order", [2, 3, 5])
def test_a_smooth_solution_gets_the_highest_order_and_its_longest_step(order):
    taken, rejected = steps(*begun(order), smooth, 60)
    assert taken[-1].order == order and rejected <= 3
    assert 0.2 < smooth(0, taken[-1].dt, order) <= 2 / 3


def test_a_rough_solution_keeps_a_low_order():
    taken, _ = steps(*begun(), lambda t, dt, k: 100 * dt * 4**k, 40)
    assert taken[-1].order == 1


def test_a_high_order_lengthens_its_step_gently():
    taken, _ = steps(*begun(), lambda t, dt, k: 10.0 ** (-3 * k), 20)
    ratios = [b.dt / a.dt for a, b in zip(taken, taken[1:], strict=False) if b.order > 2]
    assert ratios and max(ratios) <= 1.3


def test_the_step_falls_ahead_of_a_singularity_with_few_rejections():
    taken, rejected = steps(*begun(), lambda t, dt, k: (4 * dt / (1 - t)) ** (k + 1), 60)
    assert 0.999 < taken[-1].end < 1 and rejected < 6


@pytest.mark.parametrize(("change", "order"), [(1e-2, 5), (1e-7, 2)])
def test_a_faint_oscillation_keeps_the_order_at_two(change, order):
    taken, _ = steps(*begun(oscillating=True), smooth, 60, change)
    assert taken[-1].order == order


def test_a_wary_run_takes_a_small_part_of_its_time():
    taken, _ = steps(*begun(wary=True), lambda t, dt, k: 0.0, 100)
    assert taken[-1].dt == pytest.approx(taken[-1].start / 16, rel=0.1)


def test_a_wary_run_does_not_creep_from_its_first_step():
    taken, _ = steps(*begun(wary=True), lambda t, dt, k: 0.0, 20)
    assert taken[-1].dt > 8 * taken[0].dt


def test_a_wary_run_of_a_nanosecond_is_not_done_in_one_step():
    controller, progress = begun(wary=True)
    progress = controller.aim(progress, 0.0, Goal(1e-9, 1e-9), False)
    assert progress.dt == pytest.approx(1e-11, rel=1e-9, abs=0)
    # Nor is a second taken for a brief time, in which any change would be excused.
    assert (controller.allowed(progress, Step(0.0, 1e-11, 1), 1e-6 * ONE) < 1e-7).all()


def test_a_low_order_doubles_its_step():
    taken, _ = steps(*begun(2), lambda t, dt, k: 0.0, 11)
    assert taken[-1].dt == pytest.approx(2**10 * taken[0].dt)


def test_an_order_serves_two_steps_at_least():
    taken, _ = steps(*begun(), lambda t, dt, k: 10.0 ** (-3 * k), 8)
    assert [step.order for step in taken] == [1, 1, 2, 2, 3, 3, 4, 4]


def test_round_off_in_the_error_leaves_no_trace_in_the_steps():
    other, _ = steps(*begun(), lambda t, dt, k: smooth(t, dt, k) * (1 + 1e-9), 60)
    assert other == steps(*begun(), smooth, 60)[0]


def test_after_a_jump_the_step_is_short_beside_the_new_forces():
    controller, progress = begun()
    after = controller.restart(replace(progress, dt=1e6, order=5), rate=100.0)
    assert after.order == 1 and 100 * after.dt < 0.1


def test_a_ramp_from_a_callback_moves_a_field_by_little_in_a_step():
    controller, progress = begun()
    progress = replace(progress, dt=1e3, speed=0.01 * ONE, ramp=0.0)
    assert 0.01 * controller.aim(progress, 1e6, FAR, True).dt < 3 * controller.tol


def test_a_landing_leaves_no_sliver():
    controller, progress = begun()
    progress = replace(progress, dt=1.0)
    ends = [controller.propose(progress, 0.0, until).end for until in (0.5, 1.01, 2.5)]
    assert ends == [0.5, 0.505, 1.0]


def test_a_sliver_leaves_the_step_as_it_was():
    controller, progress = begun()
    after = controller.accept(
        progress, Step(0.0, 1e-9, 1), Estimate(0.0, {1: 0.0}, 1e-9 * ONE, ONE, False)
    )
    assert after.dt == progress.dt


def test_the_first_step_cannot_outrun_an_instability():
    controller = Controller(Adaptive(dt_start=1e6), 5, False, False)
    assert controller.start(0.0, 4.0, 4.0, ONE).dt == 0.25


def test_the_error_allowed_has_no_units():
    controller, progress = begun()
    progress = replace(progress, path=3 * ONE, speed=0.2 * ONE)
    scaled = {name: 1e-9 * getattr(progress, name) for name in ("peak", "size", "path", "speed")}
    for change in (1e-9, 1e-3, 0.5):
        plain = controller.allowed(progress, Step(5.0, 6.0, 2), change * ONE)
        small = controller.allowed(
            replace(progress, **scaled), Step(5.0, 6.0, 2), 1e-9 * change * ONE
        )
        assert small == pytest.approx(1e-9 * plain, rel=1e-12, abs=0)


def test_a_slow_drift_is_judged_beside_itself():
    controller, progress = begun()
    progress = replace(progress, path=ONE, speed=1e-12 * ONE)
    assert (controller.allowed(progress, Step(100.0, 200.0, 3), 1e-10 * ONE) < 1e-12).all()


def test_a_field_that_comes_to_rest_may_err_more_than_one_that_drifts():
    controller, progress = begun()
    slowing, drifting = (
        controller.allowed(
            replace(progress, path=ONE, speed=v * ONE), Step(1.0, 2.0, 3), 1e-6 * ONE
        )
        for v in (2e-6, 1e-6)
    )
    assert (slowing > 5 * drifting).all()


def test_a_field_that_grows_from_zero_as_t_squared_can_take_its_first_step():
    controller, progress = begun()
    progress, dt = replace(progress, peak=0 * ONE, size=0 * ONE), 1e-7
    assert (controller.allowed(progress, Step(0.0, dt, 1), dt**2 * ONE) > dt**2 / 2).all()


def test_an_event_may_be_late_by_more_if_it_comes_late():
    controller, progress = begun()
    progress = replace(progress, path=ONE, speed=1e-9 * ONE)
    soon, late = (controller.allowed(progress, Step(t, t + 1, 3), 1e-9 * ONE) for t in (1.0, 1e6))
    assert (late > 100 * soon).all()


def test_round_off_may_hide_only_half_of_the_digits():
    noise, goal = 1e-14 * ONE, 1e-6 * ONE
    assert is_converged(noise, 1e6 * ONE, 0 * goal, noise)
    assert not is_converged(noise, 1e12 * ONE, goal, noise)


def test_below_the_smallest_step_the_run_ends_with_the_cause():
    with pytest.raises(StepError, match="smallest step, 0.001, why"):
        steps(*begun(dt_min=1e-3), lambda t, dt, k: 100.0, 1)


@pytest.mark.parametrize(
    ("setup", "sweeps", "switches"),
    [(10, 20, True), (40, 20, True), (10, 6, False), (10, 8, False), (1e3, 20, False)],
)
def test_the_jacobian_is_taken_only_if_it_pays(setup, sweeps, switches):
    ledger, price, seen = Ledger(), Price(setup, 1.0, 2, False), False
    for step in range(200):
        ledger = ledger.after(price, sweeps, 0, 1.0, step, False)
        seen |= ledger.linearised
    assert seen == switches


def test_sweeps_that_hold_the_step_down_pay_for_a_dear_jacobian():
    assert Ledger().after(Price(1e3, 1.0, 2, False), 25, 0, 1.0, 1e4, True).linearised


def test_a_jacobian_is_renewed_when_a_step_costs_more_than_the_mean():
    ledger, price = Ledger(linearised=True, rival_cost=20, rival_dt=1.0), Price(10, 1.0, 2, False)
    due = []
    for sweeps, renewals in [(2, 1), (3, 0), (4, 0), (8, 0)]:
        ledger = ledger.after(price, sweeps, renewals, 1.0, 1.0, False)
        due.append(ledger.due)
    assert due == [False, False, False, True]


def test_a_jacobian_that_does_not_pay_is_given_up_and_tried_later():
    ledger, price = Ledger(linearised=True, rival_cost=5, rival_dt=1.0), Price(10, 1.0, 2, False)
    while ledger.linearised:
        ledger = ledger.after(price, 5, 1, 1.0, 1.0, False)
    assert ledger.patience == 2


@pytest.mark.parametrize(
    ("change", "growth", "warnings"), [(1e-9, 1, 1), (1e-3, 1, 0), (1e-9, 1.01, 0)]
)
def test_a_collapse_is_steps_that_neither_do_anything_nor_grow(change, growth, warnings):
    collapse = Collapse(3e-3)
    told = [
        collapse.check(0.0, 1e-6 * growth**n, 1e2, change, fresh=False, steered=False)
        for n in range(1000)
    ]
    assert sum(text is not None for text in told) == warnings


def test_a_collapse_is_passed_over_if_the_end_is_near_and_ends_the_run_if_it_is_hopeless():
    def told(end):
        collapse = Collapse(3e-3)
        return [collapse.check(0.0, 1.0, end, 0.0, fresh=False, steered=False) for _ in range(5000)]

    assert not any(told(1e5)) and any(told(1e7))
    with pytest.raises(StepError, match="1e\\+09 steps away"):
        told(1e9)
