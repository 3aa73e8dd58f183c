"""A restart keeps all that a callback has changed, and any failure keeps the last good step."""

import signal
import warnings

from mpi4py import MPI

import basix.ufl
import gsav_fem as gs
import numpy as np
import pytest
from dolfinx import fem
from ufl import dx, grad, inner

from launch import ROOT, mpirun
from problems import WORLD, box, field, run
from runs import DT, after, assert_resumes, assert_same, small, steered

# Each run is compared with an unbroken one, so it need not be accurate.
pytestmark = pytest.mark.filterwarnings(
    "ignore::gsav_fem.ResolutionWarning", "ignore::gsav_fem.AccuracyWarning"
)


def left(x):
    return np.isclose(x[0], 0)


def bar(comm=WORLD):
    return field(box((4, 4), 4.0, comm=comm), lambda x: 0.1 + np.cos(np.pi * x[0] / 4) / 2)


def unbroken_and_resumed(folder, first, second):
    """Each maker gives a flow, what to do to it at t = 0.01, and perhaps records."""

    def leg(make, t_end, **options):
        flow, change, *record = make()
        options |= {"callback": gs.At(0.01, change), "record": dict(*record)}
        return run(flow, t_end, 0.005, **options).history

    leg(first, 0.02, out=folder)
    return leg(first, 0.04), leg(second, 0.04, out=folder, resume=True)


def setter(constant, value):
    return lambda _: setattr(constant, "value", value)


def electrode(kind):
    c = bar()
    V, u = c.function_space, fem.Function(c.function_space)
    nodes = fem.locate_dofs_geometrical(V, left)
    if kind == "Function":
        voltage = fem.Function(V)
        bc, change = fem.dirichletbc(voltage, nodes), lambda _: voltage.interpolate(lambda x: x[1])
    else:
        voltage = fem.Constant(V.mesh, 1.0)
        bc = (
            fem.dirichletbc(voltage, nodes, V)
            if kind == "Constant"
            else gs.Dirichlet(voltage, left)
        )
        change = setter(voltage, 2.0)
    dynamics = [gs.Conserved(c), gs.Equilibrium(u, bcs=[bc])]
    return gs.GradientFlow(dynamics, grad(c) ** 2 * dx, (c**4 + c * u - grad(u) ** 2) * dx), change


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", ["Constant", "Function", "Dirichlet"])
def test_an_electrode_keeps_its_new_voltage(folder, kind):
    assert_same(*unbroken_and_resumed(folder, *[lambda: electrode(kind)] * 2))


def wells(way):
    """All Constants start at 1, so their values do not tell them apart."""
    c = bar()
    a, b, k = (fem.Constant(c.function_space.mesh, 1.0) for _ in range(3))
    a, b = {"as made": (a, b), "swapped": (b, a), "a number": (1, b), "none": (a, 1)}[way]
    flow = gs.GradientFlow(gs.Conserved(c), grad(c) ** 2 * dx, (a * c**4 - b * c**2) * dx)
    return flow, lambda _: [setter(each, 2.0)(_) for each in (b, k)], {"k": k * c * dx}


@pytest.mark.parametrize("way", ["swapped", "a number"])
def test_a_constant_is_known_by_its_place_in_the_formulas(folder, way):
    whole, resumed = unbroken_and_resumed(folder, lambda: wells("as made"), lambda: wells(way))
    assert_same(resumed, whole)
    assert resumed["k"] == pytest.approx(whole["k"])


def test_a_changed_constant_that_is_gone_is_named(folder):
    with pytest.raises(ValueError, match="had changed a Constant in the potential"):
        unbroken_and_resumed(folder, lambda: wells("as made"), lambda: wells("none"))


ELEMENTS = {
    "vectors": basix.ufl.element("Lagrange", "triangle", 3, shape=(2,)),
    "points": basix.ufl.quadrature_element("triangle", (2,), degree=2),
    "fluxes": basix.ufl.element("RT", "triangle", 2),
}


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", ELEMENTS)
def test_a_function_of_any_element_moves_to_other_ranks(folder, name):
    def leg(comm, t_end, **options):
        c = bar(comm)
        v = fem.Function(fem.functionspace(c.function_space.mesh, ELEMENTS[name]))
        flow = gs.GradientFlow(gs.Conserved(c), grad(c) ** 2 * dx, inner(v, grad(c)) * c * dx)
        stir = gs.At(0.01, lambda _: v.interpolate(lambda x: [x[0] + 2 * x[1], 1 - x[0]]))
        return run(flow, t_end, 0.005, callback=stir, **options).history

    leg(WORLD, 0.02, out=folder)
    if WORLD.rank == 0:
        leg(MPI.COMM_SELF, 0.03, out=folder, resume=True)
    WORLD.Barrier()
    assert_same(leg(WORLD, 0.04, out=folder, resume=True), leg(WORLD, 0.04))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("kind", [gs.Conserved, gs.VolumePreserving])
@pytest.mark.parametrize("t_break", [0.01, 0.02])
def test_a_new_wall_value_brings_no_mass(folder, kind, t_break):
    for t_end in (t_break, 0.04):
        c = bar()
        value = fem.Constant(c.function_space.mesh, 0.6)
        flow = gs.GradientFlow(kind(c, bcs=[gs.Dirichlet(value, left)]), grad(c) ** 2 * dx, None)
        history = run(flow, t_end, out=folder, resume=True, callback=gs.At(0.01, setter(value, 1)))
    assert np.ptp(history.history["mass_c"]) < 1e-12
    assert c.x.array[left(c.function_space.tabulate_dof_coordinates().T)] == pytest.approx(1)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("error", [KeyError, SystemExit, KeyboardInterrupt])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_callbacks_that_fail_half_way_lose_nothing(folder, error, place):
    def fail(stepper):
        if stepper.stats.steps == 7 and WORLD.rank == WORLD.size - 1:  # `flip` is due too
            raise error

    flow, callbacks = steered()
    callbacks.insert(place, fail)
    with pytest.raises(error):
        run(flow, 5, DT, out=folder, callback=callbacks, save_at=np.arange(0, 6, 3 * DT))
    assert assert_resumes(folder, steered) == 7 * DT


def test_a_change_that_is_refused_leaves_the_step_before_it(folder):
    def leg(changes):
        c = bar()
        k = fem.Constant(c.function_space.mesh, 1.0)
        flow = gs.GradientFlow(gs.Conserved(c), k * grad(c) ** 2 * dx, k * c**4 * dx)
        callback = gs.At(0.02, setter(k, 2.0)) if changes else None
        return run(flow, 0.04, 0.005, out=folder, resume=True, callback=callback)

    for _ in range(2):  # the change is not dropped in silence when the script runs again
        with pytest.raises(ValueError, match="factored once"):
            leg(changes=True)
    assert leg(changes=False).stats.steps == 4


def test_a_warning_that_is_made_an_error_leaves_a_checkpoint(folder):
    with warnings.catch_warnings(), pytest.raises(gs.ResolutionWarning):
        warnings.simplefilter("error", gs.ResolutionWarning)
        run(small(), 1e3, out=folder)
    resumed = run(small(), 1e3, out=folder, resume=True, callback=after(3)).history
    assert len(resumed["t"]) > 10
    assert_same(resumed, run(small(), 1e3, callback=after(len(resumed["t"]) - 1)).history)


def test_ctrl_c_inside_petsc_is_a_keyboard_interrupt():
    before = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        for k in range(12):
            stepper = gs.Stepper(small(), 0.01, solver="krylov")
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_PROF, 0.02 + 0.003 * k)
                while stepper.t < 50:
                    stepper.step()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


RUN = """import sys
from problems import *
c = field(box((4,)), lambda x: x[0])
flow = gs.GradientFlow(gs.Nonconserved(c), grad(c) ** 2 * dx, c**4 * dx)
try:
    print(run(flow, 1, out=sys.argv[1]).status)
except Exception as error:
    print(error)
"""


@pytest.mark.parametrize("victim", ["libffcx", "kernel.c"])
def test_a_signal_that_also_ends_the_compiler_is_an_interruption(folder, victim):
    compiler = folder / "cc"
    once = f"mkdir {folder}/sent 2>/dev/null && kill -TERM 0"
    compiler.write_text(f'#!/bin/sh\ncase "$*" in *{victim}*) {once};; esac\nexec gcc "$@"\n')
    compiler.chmod(0o755)
    env = {"CC": str(compiler), "XDG_CACHE_HOME": str(folder)}
    said = mpirun(1, "-c", RUN, folder / "out", cwd=ROOT / "tests", env=env).stdout
    assert "interrupted" in said and list(folder.glob("out/checkpoints/0*"))


@pytest.mark.parametrize("count", [1, 2])
def test_a_cache_that_cannot_be_written_gets_its_cure_on_every_rank(folder, count):
    (folder / "home").write_text("a file, which stops root too")
    env = {"XDG_CACHE_HOME": str(folder / "home" / ".cache")}
    said = mpirun(count, "-c", RUN, folder / "out", cwd=ROOT / "tests", env=env).stdout
    assert said.count("Set XDG_CACHE_HOME") == count
