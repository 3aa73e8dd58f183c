"""More ranks and larger meshes. Each measurement is a job of its own, so memory is its own too."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import gsav_fem as gs

from pfhub import concentration, gigabytes, header, row, seconds, spinodal, timed

MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"


def measure(cells: int, shape: str, side: float, steps: int) -> dict[str, object]:
    """The default scheme at δt = 0.1, after five steps that include the factorisations."""
    c = concentration(cells, shape, side=side)
    stepper, setup = timed(lambda: gs.Stepper(spinodal(c), 0.1))
    setup += 5 * seconds(stepper.step, 5)
    early = gigabytes()
    return {
        "step": seconds(stepper.step, steps),
        "setup": setup,
        "nodes": c.function_space.dofmap.index_map.size_global,
        "early": early,
        "memory": gigabytes(),
        **stepper.stats,
    }


def job(count: int, *arguments: object) -> dict:
    command = [MPIRUN, "-n", str(count), sys.executable, __file__, json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def ranks() -> None:
    """A step on two ranks against one."""
    header("mesh", "solver", "1 rank, ms", "2 ranks, ms", "ratio")
    for name, case in [
        ("triangles on 256² squares", (256, "triangle", 200, 100)),
        ("tetrahedra on 48³ cubes", (48, "tetrahedron", 75, 20)),
    ]:
        one, two = job(1, *case), job(2, *case)
        row(name, one["solver"], 1e3 * one["step"], 1e3 * two["step"], one["step"] / two["step"])


def size() -> None:
    """Memory and time on one rank. The cells keep their size as the tetrahedral mesh grows."""
    header(
        "mesh", "nodes", "solver", "set-up, s", "µs a node and step", "iterations", "GB", "growth"
    )
    for name, case in [
        ("triangles on 512² squares", (512, "triangle", 400, 100)),
        ("tetrahedra on 45³ cubes", (45, "tetrahedron", 70.3, 10)),
        ("tetrahedra on 99³ cubes", (99, "tetrahedron", 154.7, 10)),
    ]:
        r = job(1, *case)
        speed, growth = 1e6 * r["step"] / r["nodes"], f"{r['memory'] / r['early'] - 1:.1%}"
        row(name, r["nodes"], r["solver"], r["setup"], speed, r["iterations"], r["memory"], growth)


if __name__ == "__main__":
    result = measure(*json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
