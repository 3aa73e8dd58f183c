from mpi4py import MPI

import pytest
from gsav_fem.parallel import on_root, together

comm = MPI.COMM_WORLD


@pytest.mark.ranks(1, 3)
def test_an_error_on_one_rank_reaches_all():
    with pytest.raises(KeyError, match="last"), together(comm):
        if comm.rank == comm.size - 1:
            raise KeyError("last")
    with pytest.raises(ZeroDivisionError):
        on_root(comm, lambda: 1 / 0)
    assert on_root(comm, lambda: comm.rank) == 0
