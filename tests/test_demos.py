"""The demos' shared flags, and the demos that no paper or benchmark gives numbers for."""

import ast
import re

import numpy as np
import pytest

from scripts import DEMOS, demo, falls

from launch import ROOT

TINY = "--cells 4 --degree 2 --t-end 1"


def test_three_components_separate(folder):
    found = demo("three_components", "--cells 12 --t-end 0.03", folder)
    assert falls(found.result) and found.drift < 1e-12
    for field in (found.a, found.b, found.c):
        assert 0.2 < np.mean(field.x.array > 0.7) < 0.4


def test_cube_separates(folder):
    found = demo("cube", "--cells 4 --t-end 50", folder)
    assert falls(found.result) and found.result.stats.solver == "tensor"
    assert np.ptp(found.result.history["mass_c"]) < 1e-10 * 24**3
    values = found.c.x.array
    assert [values.min(), values.max()] == pytest.approx([0.3, 0.7], abs=0.02)
    assert (folder / "cube.png").exists()


def test_a_second_run_keeps_the_first(folder, monkeypatch):
    monkeypatch.chdir(folder)
    demo("spinodal_square", TINY)
    first = (folder / "results/spinodal_square/history.csv").read_text()
    demo("spinodal_square", TINY + " --periodic")
    assert (folder / "results/spinodal_square.1/history.csv").read_text() == first
    assert (folder / "results/spinodal_square/history.csv").read_text() != first


def test_a_named_folder_is_resumed_or_replaced_only_on_request(folder, capsys):
    first = demo("spinodal_square", TINY, folder).result.history["t"]
    with pytest.raises(SystemExit):
        demo("spinodal_square", TINY, folder)
    assert "--resume or --overwrite" in capsys.readouterr().err
    longer = demo("spinodal_square", TINY + " --t-end 2 --resume", folder).result.history["t"]
    assert longer[-1] == 2 and np.array_equal(longer[: len(first)], first)
    fixed = demo("spinodal_square", TINY + " --dt 0.1 --overwrite", folder).result
    assert fixed.stats.steps == 10


def test_a_flag_wins_over_full(folder):
    args = demo("flory_huggins", "--full --cells 4 --t-end 0.001", folder).args
    assert (args.cells, args.dt) == (4, 1e-4)


@pytest.mark.parametrize(
    "name, flags, message",
    [
        ("spinodal", "--mesh none.msh", "no mesh file"),
        ("spinodal", "--t-end -1", "must be positive"),
        ("cube", "--cells 2.5", "invalid int"),
        ("cube", "--dt 1 --tol 0.1", "not both"),
    ],
)
def test_bad_flags_are_refused(folder, capsys, name, flags, message):
    with pytest.raises(SystemExit):
        demo(name, flags, folder)
    assert message in capsys.readouterr().err


def test_the_manual_lists_every_demo():
    listed = re.findall(r"^\| `(\w+\.py)`", (ROOT / "docs/demos.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(path.name for path in DEMOS.glob("*.py"))


@pytest.mark.parametrize("path", sorted(DEMOS.glob("*.py")), ids=lambda path: path.stem)
def test_a_demo_stands_alone_and_calls_solve(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {node.names[0].name for node in nodes if isinstance(node, ast.Import)}
    assert not imported & {file.stem for file in ROOT.glob("[dt]e*/*.py")}  # demos and tests
    assert "gs.solve" in [ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)]


def test_the_fourier_solver_grows_a_small_wave_at_the_linear_rate(folder):
    found = demo("transforms", "--cells 2 --degree 2 --t-end 1e-7 --dt 1e-7", folder)
    x = np.linspace(-np.pi, np.pi, 16, endpoint=False)
    grid, _ = found.fourier_solution(1e-6 * np.outer(np.cos(2 * x), np.sin(x)), 0.25, 1e-4, 100)
    expected = 1e-6 * np.exp(0.01 * 5 * (16 - 5)) * np.cos(0.6) * np.sin(1.1)
    assert found.interpolant(grid)(np.array([[0.3], [1.1]])) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_iron_and_chromium_separate_as_a_finer_run_has_it(folder):
    found = demo("iron_chromium", "", folder)
    assert falls(found.result) and found.difference < 0.01
    assert found.lowest == pytest.approx(0.236, abs=0.01) and 0.75 < found.highest < 0.824
    assert np.ptp(found.result.history["mass_c"]) < 1e-10 * found.SIDE**2


@pytest.mark.slow
def test_a_ripple_decays_at_mullins_rates(folder):
    found = demo("surface_diffusion", "", folder)
    assert list(found.powers.values()) == pytest.approx([4, 3], abs=0.15)
    surface, uniform = (found.rates[name] / theory for name, theory in found.THEORY.items())
    assert surface == pytest.approx(1, abs=0.02)
    # With a mobile bulk, the width of the interface shows at first order in k.
    assert np.polyfit(found.WAVENUMBERS, uniform, 1)[1] == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_the_mesh_follows_a_dendrite(folder):
    found = demo("adaptive", "--t-end 30", folder)
    assert found.tip(found.phi) == pytest.approx(found.CONVERGED[30], rel=0.005)
    assert found.nodes(found.phi) < 4000 and (folder / "adaptive.gif").exists()


@pytest.mark.slow
def test_a_battery_particle_grows_a_shell(folder):
    found = demo("battery", "", folder)
    assert found.filling == pytest.approx(found.charge, rel=1e-3)
    assert [found.last[0], 1 - found.shell] == pytest.approx([found.poor] * 2, abs=0.01)
    assert 0.3 < found.core < 0.9 and found.core == pytest.approx(found.lever, abs=0.02)


@pytest.mark.slow
def test_a_precipitate_follows_the_laws_of_a_sharp_interface(folder):
    found = demo("aluminium_zinc", "", folder)
    assert found.growth[3:] == pytest.approx(found.expected[3:], rel=0.02)
    assert found.shift == pytest.approx(found.law, rel=0.02) and found.law > 0.1 * found.flat[0]
    assert falls(found.result) and (folder / "aluminium_zinc.png").exists()


@pytest.mark.slow
def test_a_dilute_alloy_keeps_its_partition_coefficient_and_breaks_into_cells(folder):
    found = demo("directional", "", folder)
    assert found.partition == pytest.approx(found.K, rel=0.01)
    assert -1 / found.decay == pytest.approx(found.LAYER, rel=0.02)
    tall = found.heights > found.heights.min() + found.depth / 2
    assert found.depth > 30 * found.WIDTH and np.count_nonzero(np.diff(tall)) >= 4


@pytest.mark.slow
def test_a_crack_runs_through_with_griffiths_energy(folder):
    found = demo("fracture", "", folder)
    assert found.lengths[-1] == found.WIDTH and found.ratio == pytest.approx(1, abs=0.1)
    assert np.diff(found.lengths).min() >= 0


@pytest.mark.slow
def test_ferroelectric_domains_do_not_depend_on_the_axes(folder):
    found = demo("ferroelectric", "", folder)
    assert found.rows[0][1] == found.rows[1][1] and found.gap < 1e-4
    assert falls(found.results[0]) and np.mean(np.abs(found.ends[0]).max(axis=1) > 0.9) > 0.6


@pytest.mark.slow
def test_a_vesicle_bends_as_the_sharp_curve_does(folder):
    found = demo("vesicle", "", folder)
    assert found.bending == pytest.approx(found.exact, rel=0.02) and found.drift < 1e-10
    assert falls(found.result) and found.history["energy"][0] > 1.1 * found.history["energy"][-1]
