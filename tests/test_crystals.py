"""The demos of crystals, at small sizes and with the default steps, against outside values."""

import numpy as np
import pytest

from scripts import demo, falls

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::gsav_fem.ResolutionWarning")]


def test_the_dendrite_has_the_converged_tip_and_solid_fraction(folder):
    found = demo("dendrite", "", folder)
    times = [15, 30, 75, 150]
    assert [found.tips[t] for t in times] == pytest.approx([17.00, 21.29, 31.42, 46.2], rel=0.01)
    fractions = [2.386e-4, 3.593e-4, 6.964e-4, 1.254e-3]
    assert [found.fractions[t] for t in times] == pytest.approx(fractions, rel=0.01)
    history = found.result.history
    heat = history["mass_U"] - history["mass_phi"] / 2
    assert np.ptp(heat) < 1e-6 * np.ptp(history["mass_U"])


def test_the_precipitates_have_the_uploaded_energies_and_lengths(folder):
    found = demo("precipitate", "--rows 3", folder)
    uploads = {
        "4a": [13.013, 23.69, 24.37],
        "4e": [12.990, 23.65, 24.33],
        "4g": [13.098, 23.60, 24.30],
    }
    for case, upload in uploads.items():
        assert found.measured[case] == pytest.approx(upload, rel=0.01), case
    # One percent alone would not tell the stiffer precipitate from the other.
    stiffer = found.measured["4g"][0] - found.measured["4e"][0]
    assert stiffer == pytest.approx(13.098 - 12.990, rel=0.15)
    assert falls(found.result)


def test_electrostatics_follows_the_upload(folder):
    found = demo("electrostatics", "", folder)
    upload = {5: 171.5, 10: 154, 20: 144, 50: 137.5, 100: 128, 200: 120, 400: 103}
    assert found.measured == pytest.approx(upload, rel=0.03)
    assert falls(found.result)


def test_only_the_seed_above_the_critical_radius_grows(folder):
    found = demo("nucleation", "", folder)
    assert found.ends.keys() == {0.99, 1.0}
    assert all(found.curves[ratio][1][-1] < 1e-4 for ratio in found.ends)
    assert found.curves[1.01][1][-1] == pytest.approx(0.0962327, rel=0.02)


def test_avrami_exponents_lie_within_the_spread_of_the_reference_runs(folder):
    found = demo("avrami", "", folder)
    assert found.exponents["8b"] == pytest.approx(1.98, abs=0.08)
    # The exponent of the nine seeds of this small 8c is luck, but geometry knows each draw's curve.
    for case, (times, extended) in found.curves.items():
        solid = found.covered(times, *found.seeds[case])
        assert 1 - np.exp(-extended) == pytest.approx(solid, abs=0.015), case
    exponents, times, random = [], np.arange(600.0), np.random.default_rng(0)
    for _ in range(10):  # and it gives the reference exponent of 8c at the benchmark's size
        solid = found.covered(
            times, 1000, random.uniform(0, 1000, (100, 2)), random.uniform(0, 600, 100)
        )
        fitted = (solid > 0.02) & (solid < 0.9)
        exponents.append(np.polyfit(*np.log([times[fitted], -np.log(1 - solid[fitted])]), 1)[0])
    assert np.mean(exponents) == pytest.approx(3.08, abs=0.26)


def test_eshelbys_discs_have_the_exact_stress(folder):
    found = demo("eshelby", "", folder)
    # Muskhelishvili's solution for Poisson's ratio 0.3, where Kolosov's constant is 1.8.
    for contrast, exact in {0.01: 0.030826, 100: 1.4707}.items():
        assert found.measured[contrast] == pytest.approx(exact, rel=0.02)


def test_a_crystal_takes_wulffs_shape(folder):
    found = demo("wulff", "", folder)
    assert found.ratio == pytest.approx(1.05 / 0.95, rel=0.01)
    assert falls(found.result)


def test_grains_shrink_at_the_exact_rate_and_their_mean_area_grows_linearly(folder):
    found = demo("grains", "", folder)
    assert found.rate == pytest.approx(2 * np.pi, rel=0.02)
    assert found.counts[0] == 100 and found.areas[-1] > 2 * found.areas[0]
    line = np.polyval(found.line, found.times[2:])
    assert found.areas[2:] == pytest.approx(line, rel=0.15)  # 1/√N, for 40 grains
    assert falls(found.result)
