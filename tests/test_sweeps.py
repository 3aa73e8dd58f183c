"""Groups of ranks run, open and draw their own cases side by side."""

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
from PIL import Image
from ufl import dx

from problems import WORLD, box, field, integral, run


def decay(comm, t_end, out):
    c = field(box((4, 4), comm=comm), lambda x: 1 + 0 * x[0])
    return run(gs.GradientFlow(gs.Nonconserved(c), c**2 / 2 * dx, None), t_end, out=out)


def mean(saved):
    c = saved.field("c")
    return integral(c.function_space.mesh, c * dx)


@pytest.mark.ranks(2, 3)
def test_each_group_gets_its_own_run(folder):
    comm = WORLD.Split(case := WORLD.rank % 2)
    result = decay(comm, 1 + case, out := folder / str(case))
    saved = gs.load(out)
    assert saved.comm.size == comm.size
    assert mean(saved) == pytest.approx(np.exp(-1 - case), rel=3e-3)
    gs.film(out, out / "film.gif", dpi=20)
    gs.plot_field(saved.field("c"), out / "field.png")
    for name, source in {"a": result, "b": result.history, "c": saved}.items():
        assert (gs.plot_energy(source, out / f"{name}.png") is None) == (comm.rank > 0)
    WORLD.Barrier()
    for other in "01":
        assert all(Image.open(folder / other / name).size for name in ("film.gif", "c.png"))
        assert gs.load(folder / other).comm.size == WORLD.size  # all ranks may still share one
    results = WORLD.gather(result)
    assert WORLD.rank or all(gs.plot_energy(each) for each in results)


@pytest.mark.ranks(2)
def test_one_group_may_open_its_run_alone(folder):
    if WORLD.rank == 1:
        decay(MPI.COMM_SELF, 1, folder)
        gs.film(gs.load(folder, MPI.COMM_SELF), folder / "film.gif", dpi=20)
        assert (folder / "film.gif").exists()


@pytest.mark.ranks(2)
def test_ranks_of_one_run_may_each_have_their_own_name_for_it(folder):
    decay(WORLD, 1, out := folder / str(WORLD.rank))
    assert gs.load(out).comm.size == 2 and not (folder / "1").exists()


@pytest.mark.ranks(2)
def test_a_group_whose_run_is_missing_does_not_get_anothers(folder):
    if WORLD.rank == 0:
        decay(MPI.COMM_SELF, 1, folder / "0")
        assert gs.load(folder / "0").comm.size == 1
    else:
        with pytest.raises(FileNotFoundError, match="no saved run"):
            gs.load(folder / "1")
