"""Grains keeps the grains of one field apart, and follows each by its number."""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from PIL import Image
from ufl import dx, grad, inner

from problems import WORLD, box, field, integral, ranks, run

WIDTH = 1.2
QUADS = "quadrilateral"


def fields(count, domain, degree=4):
    space = fem.functionspace(domain, ("Lagrange", degree))
    return [fem.Function(space, name=f"eta{i}") for i in range(count)]


def polycrystal(count, grains=30, cells=20, degree=5, seed=0):
    etas = fields(count, box((cells, cells), 4 * cells, QUADS), degree)
    gs.starts.voronoi(etas, grains, width=WIDTH, seed=seed, periodic=True)
    return etas, gs.models.grain_growth(etas, width=WIDTH, periodic=True, lumped=True)


def slabs(
    count=3, cells=40, gain=(1, 0, 1), order=(0, 1, 0), tilt=lambda i: 1, gap=7, step=np.tanh
):
    """Three grains in a row. The outer ones share a field, and grow by their stored energy."""
    etas = fields(count, box((cells,), 60))
    x = etas[0].function_space.tabulate_dof_coordinates()[:, 0]
    left, right = ((1 - step(s * (x - at) / WIDTH)) / 2 for s, at in ((1, 20), (-1, 20 + gap)))
    for i, part in zip(order, (left, 1 - left - right, right), strict=True):
        etas[i].x.array[:] += part
    grains = gs.Grains(etas)
    # Grains that no start has numbered go by field, and then by position.
    stored = grains.values([gain[k] for k in np.argsort(order, kind="stable")])
    squares = sum(eta**2 for eta in etas)
    plain = gs.models.grain_growth(etas, width=WIDTH)
    drive = sum(tilt(i) * s * e**2 for i, (s, e) in enumerate(zip(stored, etas, strict=True)))
    potential = [*plain.potential, -0.1 * drive / squares * dx]
    return etas, grains, gs.GradientFlow(plain.dynamics, plain.quadratic, potential)


def alike(a, b, tolerance):
    return a.keys() == b.keys() and a == pytest.approx(b, rel=tolerance)


@ranks(3)
@pytest.mark.parametrize("shape, degree", [(QUADS, 4), ("triangle", 3)])
def test_bricks_have_their_sizes_centres_and_neighbours_across_seams(shape, degree):
    bricks = np.arange(10, 26).reshape(4, 4).repeat(20, 0).repeat(20, 1)
    bricks[:, 20:40], bricks[:, 60:] = (np.roll(bricks[:, k : k + 20], 10, 0) for k in (20, 60))
    etas = fields(8, box((16, 16), 40, shape), degree)
    gs.starts.labels(etas, np.roll(bricks, (4, 6), (0, 1)), width=1, periodic=True)
    grains = gs.Grains(etas, periodic=True)
    assert alike(grains.sizes(), dict.fromkeys(range(10, 26), 100), 3e-3)
    assert grains.centres()[10] == pytest.approx([7, 8], abs=0.05)
    assert grains.centres()[25] == pytest.approx([2, 38], abs=0.05)
    assert grains.neighbours()[10] == [11, 13, 14, 22, 23, 25]
    assert {len(each) for each in grains.neighbours().values()} == {6}


@ranks(2)
def test_balls_in_a_melt_have_their_volumes():
    (eta,) = fields(1, box((6, 6, 6), 24, "hexahedron"))
    gs.starts.seeds(eta, [(0, 0, 0), (24, 24, 24)], [12, 15], width=1)
    grains = gs.Grains([eta])
    assert alike(grains.sizes(), {0: np.pi / 6 * 12**3, 1: np.pi / 6 * 15**3}, 0.01)
    assert grains.centres()[0] == pytest.approx([3 / 8 * 12] * 3, rel=0.01)
    assert grains.neighbours() == {0: [], 1: []}


@ranks(3)
def test_a_grain_moves_with_its_value_and_its_past():
    results, sizes = [], []
    for order in ((0, 1, 0), (0, 1, 2)):
        _, grains, flow = slabs(order=order, gain=(1, 0, 1.5))
        results.append(run(flow, 8, 0.25, callback=grains))
        sizes.append(sorted(grains.sizes().values()))
        assert grains.moves == (order[2] == 0)
    assert len(sizes[0]) == 3 and sizes[0] == pytest.approx(sizes[1], rel=1e-3)
    history = results[0].history
    assert history["energy"][-1] == pytest.approx(results[1].history["energy"][-1], rel=1e-3)
    assert np.abs(history["work"]).max() < 5e-3  # of tails that overlap; a boundary has 1


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("dt", [gs.Adaptive(), 0.2])
def test_a_move_leaves_no_trace_by_the_time_that_a_grain_has_vanished(dt):
    results, sizes = [], []
    for order in ((0, 1, 0), (0, 1, 2)):
        _, grains, flow = slabs(order=order, gain=(1, 0, 1.5), gap=18)
        results.append(run(flow, 90, dt, callback=grains))
        sizes.append(sorted(grains.sizes().values()))
        assert grains.moves == (order[2] == 0)
    assert len(sizes[0]) == 2 and sizes[0] == pytest.approx(sizes[1], rel=1e-3)
    assert results[0].stats.steps <= 1.2 * results[1].stats.steps
    history = results[0].history
    assert history["energy"][-1] == pytest.approx(results[1].history["energy"][-1], rel=1e-3)
    assert np.abs(history["work"]).max() < 5e-3


def test_a_move_to_an_empty_field_costs_few_steps():
    steps = []
    for order in ((0, 1, 0), (0, 1, 2)):
        _, grains, flow = slabs(order=order, gain=(1, 0, 1.5), gap=9)
        steps.append(run(flow, 18, callback=grains).stats.steps)
        assert grains.moves == (order[2] == 0)
    assert steps[0] <= 1.1 * steps[1]


def test_a_loop_of_ones_own_moves_grains_too():
    _, grains, flow = slabs()
    stepper = gs.Stepper(flow, gs.Adaptive())
    while stepper.t < 40:
        grains(stepper)
        stepper.step(40)
    assert alike(grains.sizes(), {0: 23.5, 1: 36.5}, 2e-3)


@ranks(3)
def test_no_grain_moves_onto_what_is_left_of_another():
    def start(*places):
        etas, grains, flow = slabs(gap=5)
        gs.starts.seeds(etas[2], np.transpose([places]), 0.5, width=WIDTH, inside=0.6)
        run(flow, 0, callback=grains)
        return grains, flow, integral(flow.mesh, etas[2] * dx)

    assert start(18)[2] == pytest.approx(36, abs=1)  # the grain on the right has moved
    assert start(27)[2] == pytest.approx(21, abs=1)
    grains, flow, _ = start(18, 27)
    assert grains.moves == 0
    run(flow, 3, callback=grains)  # what was left has faded
    assert grains.moves > 0 and list(grains.sizes()) == [0, 1, 2]


@ranks(3)
def test_a_grain_without_tails_moves_whole():
    etas, grains, flow = slabs(gap=5, step=lambda d: np.sin(np.clip(d, -np.pi / 2, np.pi / 2)))
    left = etas[0].x.array * (etas[0].function_space.tabulate_dof_coordinates()[:, 0] < 22.5)
    run(flow, 0, callback=grains)
    values = np.array([eta.x.array for eta in etas])
    assert values[2] == pytest.approx(left, abs=1e-14)
    assert values.sum(axis=0) == pytest.approx(1, abs=1e-14)


def test_the_numbers_outlast_what_is_done_to_the_fields():
    etas, grains, _ = slabs(gap=18)
    x = etas[0].function_space.tabulate_dof_coordinates()[:, 0]
    grains(stepper := gs.Stepper(gs.models.grain_growth(etas, width=WIDTH), 0.1))
    etas[0].x.array[np.abs(x - 21).argmin()] = 0.9  # a tip, with a node of another grain between
    etas[1].x.array[np.abs(x - 21).argmin()] = 0.1
    assert list(grains.sizes()) == [0, 1, 2]
    etas[0].x.array[:], etas[1].x.array[:] = x > 17, 0
    with pytest.warns(gs.AccuracyWarning, match="Grains 0 and 1 have merged"):
        grains(stepper)


@ranks(2)
def test_a_start_that_forgot_the_seams_warns_of_its_mergers():
    etas = fields(2, box((40,), 60))
    gs.starts.labels(etas, [4, 5, 6], width=WIDTH)
    flow = gs.models.grain_growth(etas, width=WIDTH, periodic=True)
    with pytest.warns(gs.AccuracyWarning, match="Grains 4 and 6 have merged"):
        run(flow, 0, callback=gs.Grains(etas))


def test_a_later_start_does_not_share_the_numbers_of_an_earlier():
    etas = fields(2, box((40,), 60))
    gs.starts.labels(etas[:1], [7], width=WIDTH)
    gs.starts.seeds(etas[0], [[10], [30]], 5, width=WIDTH)
    assert list(gs.Grains(etas).sizes()) == [0, 1]
    for eta, side in zip(etas, (1, -1), strict=True):
        gs.starts.labels([eta], [7], width=WIDTH)
        eta.x.array[:] *= side * (eta.function_space.tabulate_dof_coordinates()[:, 0] - 30.1) > 0
    assert list(gs.Grains(etas).sizes()) == [7, 8]


@ranks(2)
def test_grains_never_merge_in_silence():
    _, grains, flow = slabs(count=2)
    with pytest.warns(gs.AccuracyWarning) as caught:
        run(flow, 30, callback=grains)
    first, second = (str(each.message) for each in caught)
    assert "grains 0 and 1 almost touch" in first and "3 fields would do" in first
    assert "Grains 0 and 1 have merged" in second
    assert alike(grains.sizes(), {0: 60}, 1e-6)


@ranks(2)
def test_too_few_fields_are_told_how_many_would_do():
    def start(count):
        etas = fields(count, box((40,), 60))
        gs.starts.seeds(etas[0], [[20], [32]], 5, width=WIDTH)
        gs.starts.seeds(etas[1], [[26]], 1.5, width=WIDTH)
        gs.starts.seeds(etas[1], [[8], [44]], 7, width=WIDTH, add=True)
        grains = gs.Grains(etas)
        run(gs.models.grain_growth(etas, width=WIDTH), 0, callback=grains)
        return grains

    with pytest.raises(ValueError, match=r"2 fields are too few .* 3 fields would do"):
        start(2)
    assert len(start(3).sizes()) == 5


def test_grains_of_a_map_that_meet_at_a_corner_get_different_fields():
    etas, board = fields(4, box((10, 10), 40, QUADS)), np.arange(16).reshape(4, 4)
    chosen = gs.starts.labels(etas, board, width=WIDTH)
    assert len({chosen[number] for number in (5, 6, 9, 10)}) == 4
    assert alike(gs.Grains(etas).sizes(), dict.fromkeys(range(16), 100), 0.01)


@pytest.mark.parametrize("what", ["energy", "mobility", "varying mobility", "source", "wall"])
def test_fields_that_differ_get_no_moves(what):
    etas, grains, flow = slabs(gap=5, tilt=lambda i: 1 + 0.01 * i * (what == "energy"))
    x = ufl.SpatialCoordinate(flow.mesh)[0]
    last = {
        "mobility": {"mobility": 1.1},
        "varying mobility": {"mobility": 1 - x / 600},
        "source": {"source": 1e-4 * etas[2] + 1e-6},
        "wall": {"bcs": [gs.Dirichlet(0, lambda x: x[0] < 1e-9)]},
    }.get(what, {})
    dynamics = [*map(gs.Nonconserved, etas[:2]), gs.Nonconserved(etas[2], **last)]
    with pytest.raises(ValueError, match="the fields differ in their"):
        run(gs.GradientFlow(dynamics, flow.quadratic, flow.potential), 1, callback=grains)
    assert len(grains.sizes()) == 3


def test_fields_that_come_to_differ_get_no_more_moves():
    late = fem.Constant(domain := box((40,), 60), 0.0)
    etas = fields(3, domain)
    flow = gs.models.grain_growth(etas, width=WIDTH)
    flow = gs.GradientFlow(flow.dynamics, flow.quadratic, [*flow.potential, late * etas[2] * dx])
    grains = gs.Grains(etas)
    gs.starts.seeds(etas[0], [[10], [25]], 5, width=WIDTH)
    run(flow, 0, callback=grains)
    assert grains.moves == 1
    late.value = 0.01
    gs.starts.seeds(etas[0], [[40], [55]], 5, width=WIDTH, add=True)
    with pytest.raises(ValueError, match="the fields differ in their energy"):
        run(flow, 0, callback=grains)


@ranks(2)
@pytest.mark.parametrize("adapt", [None, pytest.param(gs.Refine(), marks=pytest.mark.slow)])
def test_numbers_last_through_a_restart_and_load(tmp_path, adapt):
    out = WORLD.bcast(tmp_path)

    def part(name, t_end, **options):
        _, grains, flow = slabs(order=(1, 0, 1), gain=(1, 0, 1.5))
        record = {"left": lambda _: grains.sizes()[1]}
        options |= {"out": out / name, "save_at": [2, 6], "record": record, "adapt": adapt}
        return grains, run(flow, t_end, 0.25, callback=grains, **options).history

    whole, history = part("whole", 8)
    assert part("parts", 2)[0].moves == 0
    assert part("parts", 6, resume=True)[0].moves == 1
    resumed, again = part("parts", 8, resume=True)
    assert resumed.moves == 1 and resumed.centres()[1] < resumed.centres()[0] < resumed.centres()[2]
    assert alike(resumed.sizes(), whole.sizes(), 1e-4)
    assert again["left"][-1] == pytest.approx(history["left"][-1], rel=1e-4)
    saved = gs.load(out / "parts")
    loaded = gs.Grains([saved.field(f"eta{i}") for i in range(3)])
    assert alike(loaded.sizes(), resumed.sizes(), 1e-9)


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("adapt", [None, gs.Refine()])
def test_numbers_last_through_restarts_of_adaptive_steps_as_a_grain_vanishes(folder, adapt):
    def part(name, t_end, **options):
        _, grains, flow = slabs(order=(1, 0, 1), gain=(1, 0, 1.5), gap=18)
        record = {"left": lambda _: grains.sizes()[1]}
        options |= {"out": folder / name, "save_at": [20, 60], "record": record, "adapt": adapt}
        return grains, run(flow, t_end, callback=grains, **options).history

    whole, history = part("whole", 90)
    part("parts", 20)
    part("parts", 60, resume=True)
    resumed, again = part("parts", 90, resume=True)
    assert whole.sizes().keys() == {1, 2} and resumed.moves == 1
    assert alike(resumed.sizes(), whole.sizes(), 1e-4)
    assert again["left"][-1] == pytest.approx(history["left"][-1], rel=1e-4)


def test_a_new_grain_gets_an_unused_number_and_needs_a_value():
    def nucleate(_):
        gs.starts.seeds(etas[2], [[8]], 4, width=WIDTH, add=True)
        etas[0].x.array[:] *= 1 - etas[2].x.array

    etas, grains, flow = slabs(gap=18)
    with pytest.raises(ValueError, match="Grain 3 has no value"):
        run(flow, 5, callback=[gs.At(1, nucleate), grains])
    # It has cut grain 0 in two, and both parts are still that grain.
    assert grains.neighbours() == {0: [2, 3], 1: [2], 2: [0, 1], 3: [0]}


def test_a_tensor_follows_its_grain():
    etas = fields(4, domain := box((12, 12), 48, QUADS))
    gs.starts.voronoi(etas, 6, width=WIDTH, seed=1)
    grains, given = gs.Grains(etas), np.random.default_rng(0).normal(size=(6, 2, 2))
    pairs = zip(grains.values(given), etas, strict=True)
    mean = sum(value[0, 1] * eta**2 for value, eta in pairs) / sum(eta**2 for eta in etas)
    exact = sum(given[number, 0, 1] * size for number, size in grains.sizes().items())
    assert integral(domain, mean * dx(degree=8)) == pytest.approx(exact, abs=1)


@pytest.mark.parametrize("kind", ["grey", "sixteen", "palette", "colour", "npy"])
def test_a_map_keeps_its_numbers_in_any_file(tmp_path, kind):
    numbers = {"sixteen": [3, 700, 60000], "colour": [0x0000FF, 0x004C00, 0xFF0000]}
    a, b, c = numbers = numbers.get(kind, [3, 4, 200])
    rows = np.array([[a, a], [b, c]]).repeat(8, 0).repeat(8, 1)  # from the top
    path = tmp_path / ("map.npy" if kind == "npy" else "map.png")
    if kind == "npy":
        np.save(path, rows[::-1].T)
    else:
        pixels = rows[..., None] >> [16, 8, 0] if kind == "colour" else rows
        image = Image.fromarray(pixels.astype("u2" if kind == "sixteen" else "u1"))
        if kind == "palette":
            image.putpalette(bytes(np.random.default_rng(0).integers(0, 256, 768, "u1")))
        image.save(path)
    etas = fields(3, box((8, 8), 32, QUADS))
    assert list(gs.starts.labels(etas, path, width=1.5)) == numbers
    centres = gs.Grains(etas).centres()
    assert [*centres[a], *centres[c]] == pytest.approx([16, 24, 24, 8], abs=0.3)


def test_bad_input_is_explained():
    etas, grains, flow = slabs()
    for message, call in {
        "twice among": lambda: gs.Grains(etas[:1] * 2),
        "different spaces": lambda: gs.Grains([etas[0], field(flow.mesh)]),
        "has no dynamics": lambda: run(flow, 1, callback=gs.Grains(fields(1, flow.mesh))),
        "only one Grains": lambda: run(flow, 1, callback=[grains, gs.Grains(etas)]),
        "must be passed to solve": lambda: run(flow, 1, callback=lambda s: grains(s)),
        "None of the grains": lambda: grains.values({7: 1.0}),
        "finite values": lambda: grains.values([1, np.nan, 2]),
        "must be whole": lambda: gs.starts.labels(etas, [0.5, 1]),
        "has 1 axes": lambda: gs.starts.labels(etas, [[0, 1]]),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.slow
def test_verify_repeats_the_moves():
    errors = []
    for order in ((0, 1, 0), (0, 1, 2)):
        _, grains, flow = slabs(order=order, cells=20, gain=(1, 0, 1.5), gap=18)
        errors.append(run(flow, 58, callback=grains, verify=True).errors["eta1"].space)
        assert grains.moves == (order[2] == 0)
    assert errors[0] == pytest.approx(errors[1], rel=0.3)


@pytest.mark.slow
def test_a_mobility_follows_its_grain():
    sizes = []
    for order, given in (((0, 1, 0), [2, 0.5, 1]), ((0, 1, 2), [2, 1, 0.5])):
        etas, grains, flow = slabs(order=order)
        values = grains.values(given) if order[2] == 0 else given
        squares = sum(eta**2 for eta in etas)
        mean = sum(value * eta**2 for value, eta in zip(values, etas, strict=True)) / squares
        dynamics = [gs.Nonconserved(eta, mean / 2) for eta in etas]
        run(gs.GradientFlow(dynamics, flow.quadratic, flow.potential), 10, callback=grains)
        sizes.append(sorted(grains.sizes().values()))
        assert grains.moves == (order[2] == 0)
    assert sizes[0] == pytest.approx(sizes[1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.ranks(1, 3)
def test_a_start_leaves_no_move_to_make_and_is_the_same_on_any_ranks():
    """The grains 16 and 28 have far centres, and corners that point at each other."""
    chosen = []
    for comm in (MPI.COMM_SELF, WORLD):
        etas = fields(8, box((16, 16), 64, QUADS, comm))
        chosen.append(list(gs.starts.voronoi(etas, 30, width=WIDTH, seed=1, periodic=True)))
    grains = gs.Grains(etas)
    run(gs.models.grain_growth(etas, width=WIDTH, periodic=True, lumped=True), 0, callback=grains)
    assert chosen[0] == chosen[1] and grains.moves == 0


@pytest.mark.slow
@pytest.mark.ranks(2)
def test_ranks_make_the_same_moves():
    found = []
    for comm in (MPI.COMM_SELF, WORLD):
        etas = fields(6, box((11, 11), 44, QUADS, comm))
        gs.starts.voronoi(etas, 12, width=1.5, seed=3, periodic=True)
        flow = gs.models.grain_growth(etas, width=1.5, periodic=True, lumped=True)
        run(flow, 10, 0.25, callback=(grains := gs.Grains(etas)))
        found.append((grains.moves, grains.neighbours(), grains.sizes()))
    assert found[0][0] > 0 and found[0][:2] == found[1][:2]
    assert alike(found[0][2], found[1][2], 1e-6)


@pytest.mark.slow
def test_a_conserved_field_gets_no_moves():
    etas = fields(2, box((40,), 60))
    gs.starts.seeds(etas[0], [[20], [34]], 5, width=WIDTH)
    energy = sum(inner(grad(eta), grad(eta)) for eta in etas) * dx
    with pytest.raises(ValueError, match="needs Nonconserved"):
        run(gs.GradientFlow([*map(gs.Conserved, etas)], energy), 1, callback=gs.Grains(etas))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_eight_fields_do_the_work_of_thirty(seed):
    found = {}
    for count in (8, 30):
        etas, flow = polycrystal(count, cells=16, degree=4, seed=seed)
        grains = gs.Grains(etas)
        history = run(
            flow, 120, callback=grains, record={"moves": lambda _, g=grains: g.moves}
        ).history
        found[count] = len(history["dt"]), grains.sizes(), history["moves"]
    assert found[8][2][-1] > found[8][2][0] == found[30][2][-1] == 0
    assert len(found[8][1]) < 25 and alike(found[8][1], found[30][1], 0.01)
    assert found[8][0] <= 1.2 * found[30][0]


@pytest.mark.slow
def test_grains_obey_von_neumanns_law():
    """dA/dt = (π/3)(n − 6), between two times at which a grain has the same neighbours."""
    etas, flow = polycrystal(8, cells=28)
    grains, seen, gap = gs.Grains(etas), [], 10
    look = gs.At(range(30, 130, gap), lambda _: seen.append((grains.sizes(), grains.neighbours())))
    run(flow, 120, callback=[grains, look])
    rows = [
        (len(others) - 6, (after[0][n] - before[0][n]) / gap)
        for before, after in zip(seen, seen[1:], strict=False)
        for n, others in after[1].items()
        if others == before[1][n]
    ]
    assert len(rows) > 100
    assert np.polyfit(*np.transpose(rows), 1)[0] == pytest.approx(np.pi / 3, rel=0.05)


@pytest.mark.slow
def test_grains_on_a_simplex_move_without_a_trace():
    sizes = []
    for order in ((0, 1, 0), (0, 1, 2)):
        etas = fields(3, box((400,), 40), 1)
        x = etas[0].function_space.tabulate_dof_coordinates()[:, 0]
        left, right = (
            (1 + np.sin(np.clip(d, -np.pi / 2, np.pi / 2))) / 2 for d in (15 - x, x - 22)
        )
        for i, part in zip(order, (left, 1 - left - right, right), strict=True):
            etas[i].x.array[:] += part
        grains = gs.Grains(etas)
        stored = grains.values(np.array([1, 0, 1.5])[np.argsort(order, kind="stable")])
        slopes = sum(inner(grad(eta), grad(eta)) for eta in etas) / 2 * dx
        walls = sum(
            e * (1 - e) - 0.1 * s * e**2 * (3 - 2 * e) for s, e in zip(stored, etas, strict=True)
        )
        flow = gs.GradientFlow(gs.Nonconserved(etas, simplex=True), slopes, walls * dx, lumped=True)
        run(flow, 20, callback=grains)
        sizes.append(sorted(grains.sizes().values()))
        assert grains.moves == (order[2] == 0)
        assert np.abs(sum(eta.x.array for eta in etas) - 1).max() < 1e-12
    assert len(sizes[0]) == 3 and sizes[0] == pytest.approx(sizes[1], rel=2e-3)
