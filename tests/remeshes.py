"""A band that a stream carries round and round, so that its mesh changes without end.

`mpirun -n 2 python remeshes.py memory 500` prints the memory over so many remeshes.
`python remeshes.py kills 50` kills the run during remeshes, and checks that nothing is lost.
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import gsav_fem as gs
import numpy as np
import ufl
from adapted import WORLD, function, slopes, wells
from dolfinx import mesh

from launch import kill, start

LENGTH, SPEED, SERIES = 64, 2.0, 10


def carried(t_end, **options):
    u = function(mesh.create_rectangle(WORLD, [(0, 0), (LENGTH, 8)], (8, 1)))
    dynamics = gs.Nonconserved(u, flux=ufl.as_vector([SPEED * u, 0]))
    flow = gs.GradientFlow(dynamics, slopes(u), wells(u), periodic=True)
    gs.starts.seeds(u, [(20, 0), (20, 4)], 12, width=1, outside=-1)
    return gs.solve(flow, t_end, gs.Adaptive(0.02), adapt=gs.Refine(1), progress=False, **options)


def memory(count):
    """Megabytes on the fullest rank, after each remesh."""
    found = {}

    def look(stepper):
        if (done := stepper.stats.remeshes) not in found:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            found[done] = max(WORLD.allgather(pages * 4096 / 1e6))
        return done >= count

    carried(1e6, callback=look)
    return np.array(list(found.values()))


def victim(out):
    """Says when a remesh begins, and when one has ended."""
    remesh = gs.run.adapting.Adapting.remesh

    def announced(*arguments):
        print("remeshing\n" * (WORLD.rank == 0), end="", flush=True)
        remesh(*arguments)
        print("remeshed\n" * (WORLD.rank == 0), end="", flush=True)

    gs.run.adapting.Adapting.remesh = announced
    carried(1e3, out=out, resume=True, checkpoint_every=0, save_at=range(2, 1000, 2))


def kills(count, folder, random):
    """Kills one run so many times, and compares it with an unbroken one. Returns the hits."""
    hits, out = 0, folder / "out"
    for _ in range(count):
        job, wanted = (
            start(random.choice([1, 2, 2]), __file__, "victim", out),
            random.integers(2, 4),
        )
        try:
            while wanted:
                assert (line := job.stdout.readline()) and "damaged" not in line
                wanted -= line == "remeshing\n"
            time.sleep(random.uniform(0, 0.05))
        finally:
            kill(job)
        with job:
            hits += "remeshed" not in job.stdout.read()
    reached = gs.load(out).history["t"][-1]
    options = {"save_at": range(2, 1000, 2), "callback": lambda stepper: stepper.t > reached + 2}
    resumed, whole = carried(1e3, out=out, resume=True, **options), carried(1e3, **options)
    assert resumed.stats.steps <= 1 + np.sum(whole.history["t"] > reached)
    for name in ("t", "energy", "work", "mass_u"):
        np.testing.assert_allclose(resumed.history[name], whole.history[name], 1e-6, 1e-8)
    saved = gs.load(out)
    assert all(np.isfinite(saved.field("u", t).x.array).all() for t in saved.times)
    return hits


if __name__ == "__main__":
    task, argument = sys.argv[1:]
    if task == "victim":
        victim(argument)
    elif task == "memory":
        used = memory(int(argument))
        print(f"MB: {used[:: len(used) // 10].round()}\n" * (WORLD.rank == 0), end="")
    else:
        total = 0
        while total < int(argument):
            with TemporaryDirectory() as folder:
                total += kills(SERIES, Path(folder), np.random.default_rng())
            print(f"{total} kills during a remesh lost nothing", flush=True)
