"""A small run and readers of its output. As a program: `runs.py OUT CHECKPOINT_EVERY [steered]`."""

import csv
import signal
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
from dolfinx import fem
from ufl import dx, grad

from problems import box, field, integral, pfhub_start, run, spinodal

DT = 0.25
SAVES = [*np.arange(0, 6, 3 * DT), *range(10, 1000, 10)]


def small(comm=MPI.COMM_WORLD, cells=(12, 12), **options):
    return spinodal(box(cells, 40, comm=comm), **options)


def steered():
    """A small flow, and callbacks that change two of its Constants and a Function."""
    c = field(domain := box((12, 12), 40), pfhub_start)
    depth, tilt = fem.Constant(domain, 5.0), fem.Constant(domain, 0.0)
    memory = fem.Function(fem.functionspace(domain, ("DG", 0)))
    wells = depth * (c - 0.3) ** 2 * (0.7 - c) ** 2 + tilt * c**3 + memory * c
    flow = gs.GradientFlow(gs.Conserved(c, mobility=5), grad(c) ** 2 * dx, wells * dx)
    places = memory.function_space.tabulate_dof_coordinates()[:, 0]

    def drift(stepper):  # each change builds on the last, so none may be lost or made twice
        depth.value = 0.99 * depth.value + 0.04
        memory.x.array[:] = 0.9 * memory.x.array + 1e-5 * np.cos(places + stepper.t)

    def flip(_):
        tilt.value = 0.001 - tilt.value

    return flow, [drift, gs.At(np.arange(0, 1000, 7 * DT), flip)]


def plain():
    return small(), []


def after(steps):
    """A callback that stops the run after that many steps."""
    return lambda stepper: stepper.stats.steps >= steps


def table(history):
    """A history's columns in the order of the CSV file."""
    masses = [values for name, values in history.items() if name.startswith("mass_")]
    work = [history["work"]] if "work" in history else []
    names = ["t", "dt", "energy", "modified_energy", "dissipation", "xi"]
    return np.column_stack([*(history[name] for name in names), *masses, *work])


def read_csv(folder):
    with (folder / "history.csv").open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return header, np.array(rows, dtype=float)


def frames(folder):
    """The times in the ParaView series, whose files must all be there."""
    entries = list(ElementTree.parse(folder / "fields.pvd").iter("DataSet"))
    for entry in entries:
        for piece in ElementTree.parse(folder / entry.get("file")).iter("Piece"):
            assert (folder / "fields" / piece.get("Source")).is_file()
    return [float(entry.get("timestep")) for entry in entries]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same(history, expected):
    """Row for row, to 1e-9 of each column's size."""
    a, b = table(history), table(expected)
    assert a.shape == b.shape
    assert np.all(np.abs(a - b) <= 1e-9 * np.abs(b).max(axis=0)), np.abs(a - b).max(axis=0)


def assert_resumes(folder, make=plain):
    """Whatever a run left in the folder, a hundred more steps are those of an unbroken one."""
    saves, (flow, callbacks) = np.array(SAVES), make()
    callbacks.append(after(100))
    resumed = run(flow, 1e9, DT, out=folder, resume=True, save_at=saves, callback=callbacks)
    t, (flow, callbacks) = resumed.history["t"][-1], make()
    assert_same(resumed.history, run(flow, t, DT, callback=callbacks).history)
    assert np.array_equal(read_csv(folder)[1], table(resumed.history))
    assert frames(folder) == sorted({*saves[saves <= t], t})
    return t - 100 * DT


def main(out, every, kind="plain"):
    def say(*words):
        if MPI.COMM_WORLD.rank == 0:
            print(*words, flush=True)

    def announce(stepper):
        if word := {1: "stepping", 5: "running"}.get(stepper.stats.steps):
            say(word)

    signal.alarm(300)  # in case the test that should end this run is itself killed
    options = {"save_at": SAVES, "checkpoint_every": float(every)}
    flow, callbacks = {"plain": plain, "steered": steered}[kind]()
    say("imported")
    say(integral(flow.mesh, flow.fields[0] ** 2 * dx))  # a form of the user's own
    result = run(flow, 1e9, DT, out=out, resume=True, callback=[*callbacks, announce], **options)
    say(result.status, result.history["t"][-1])


if __name__ == "__main__":
    main(*sys.argv[1:])
