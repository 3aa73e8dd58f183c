"""The watch over a fixed step, and the length of a step with noise, on numbers alone."""

from dataclasses import replace

import numpy as np
import pytest
from gsav_fem import Adaptive
from gsav_fem.control.fixed import Tally
from gsav_fem.control.goal import is_sliver
from gsav_fem.control.thermal import Walk, Waves
from gsav_fem.method.distance import Distance
from gsav_fem.method.observables import EnergyScale, Observables

ONE = np.ones(1)
SCALE = EnergyScale(1.0, 1.0, 0 * ONE, 1e-14)
SOUND = Observables(1.0, 0.1, ONE, 0.0, 0.5, ONE / 2, ONE, ONE).exact()
TALLY = Tally(0.0, SOUND.energy, ONE, ONE, steps=64, dissipated=1.0)


def sampled(tally, error, change, amplitude):
    """The errors' sum after a step, from each field's norms."""
    found = Distance(*(np.array([row, row]) for row in (error, change, amplitude, 0 * amplitude)))
    return tally.sampled(found, tally.first_masses, 1 + 0 * amplitude).error


@pytest.mark.parametrize(
    ("tally", "level", "words"),
    [
        (TALLY, replace(SOUND, carried=0.3), "has drifted"),
        (replace(TALLY, lowest_energy=0.9), SOUND, "has risen"),
        (replace(TALLY, error=0.1, path=1.0), SOUND, "lags"),
    ],
)
def test_each_fault_of_a_fixed_step_is_seen_by_itself(tally, level, words):
    assert words in tally.fault(level, SCALE)


def test_a_long_path_may_gather_more_error():
    assert replace(TALLY, error=0.1, path=10.0).fault(SOUND, SCALE) is None


def test_few_late_steps_are_sampled_and_they_stand_for_all():
    strides = [replace(TALLY, steps=steps).stride for steps in range(1024)]
    assert sum(strides) == 1024 and np.count_nonzero(strides) < 100


def test_the_first_step_counts_only_if_it_is_frozen():
    first = replace(TALLY, steps=0)
    assert sampled(first, ONE / 10, ONE / 2, ONE) == 0 < sampled(first, ONE / 2, ONE / 10, ONE)


def test_a_rough_start_takes_most_of_its_error_with_it():
    early = replace(TALLY, steps=1)
    dying, lasting = (sampled(early, ONE / 10, ONE / 2, amplitude) for amplitude in (ONE / 2, ONE))
    assert dying < lasting / 4


def test_a_field_that_has_hardly_left_zero_does_not_count_in_full():
    tally, tiny = Tally(0.0, 0.0, np.zeros(2), np.zeros(2), steps=1), np.array([0, 1e-9])
    assert sampled(tally, tiny, tiny, tiny + [1, 0]) < 1e-5


def test_only_a_step_that_is_cut_very_short_joins_the_last():
    assert is_sliver(1e-9, 1.0, 1.0) and not is_sliver(0.1, 1.0, 1.0)


def settled(rates, t, error=0.0):
    """The step with noise at time t, for waves of these rates and no potential."""
    waves, walk = Waves(np.array([rates]) / 2, np.zeros((1, 2))), Walk(0.0, 2.0**-30)
    for _ in range(100):
        walk = replace(walk, error=error * walk.dt**2).adjusted(t, waves, Adaptive())
    return walk.dt


def test_a_step_with_noise_resolves_the_longest_wave():
    assert 0.05 < settled([1.0, 2.0], 1e9) < 0.2


def test_the_shortest_wave_forgets_before_the_longest_and_early_in_the_run():
    assert 0.1 < 1e6 * settled([1.0, 1e6], 1e9) ** 2 <= 1
    assert 1e-3 < 1e6 * settled([1.0, 1e6], 1.0) ** 2 < 0.1


def test_a_step_with_noise_is_short_beside_the_time_so_far():
    assert 0.01 < settled([1e-6, 1e-6], 1.0) < 0.1


def test_a_step_with_noise_heeds_the_error_of_its_explicit_terms():
    assert 1e-3 < 1e4 * settled([1e-6, 1e-6], 1e9, error=1e4) ** 2 < 1e-2
