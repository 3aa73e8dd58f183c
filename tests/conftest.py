"""`@pytest.mark.ranks(1, 3)` runs a test on each number of ranks, under mpirun."""

import os

# Test processes share the cores, so threads would only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Workers share the cache of compiled forms, and may have to wait longer than DOLFINx's default.
os.environ.setdefault("XDG_CONFIG_HOME", os.path.join(os.path.dirname(__file__), "config"))

from mpi4py import MPI  # noqa: E402

import pytest  # noqa: E402

from launch import mpirun  # noqa: E402


@pytest.fixture(autouse=True)
def ranks(request):
    return getattr(request, "param", 1)


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    return MPI.COMM_WORLD.bcast(tmp_path)


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("ranks"):
        metafunc.parametrize("ranks", marker.args, indirect=True, ids=lambda n: f"{n}ranks")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    count = pyfuncitem.funcargs["ranks"]
    if count == 1 or MPI.COMM_WORLD.size > 1:
        return None
    plain = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}  # halves the start-up time
    options = ["-qxs", "-p", "no:cacheprovider", "-p", "pytest_timeout"]
    mpirun(count, "-m", "pytest", *options, pyfuncitem.nodeid, env=plain)
    return True


def pytest_exception_interact(report):
    # The other ranks may be waiting for this one.
    if MPI.COMM_WORLD.size > 1:
        os.write(2, f"rank {MPI.COMM_WORLD.rank}:\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)
