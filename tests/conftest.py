"""`@pytest.mark.ranks(1, 3)` runs a test on each number of ranks, under mpirun."""

import os
from collections import defaultdict
from tempfile import NamedTemporaryFile

# Test processes share the cores, so threads would only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Workers share the cache of compiled forms, and may have to wait longer than DOLFINx's default.
os.environ.setdefault("XDG_CONFIG_HOME", os.path.join(os.path.dirname(__file__), "config"))

from mpi4py import MPI  # noqa: E402

import pytest  # noqa: E402

from launch import mpirun  # noqa: E402

PASSED = "GSAV_TESTS_PASSED"  # the file in which a job lists the tests that passed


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


class Job(pytest.Item):
    """The tests for one number of ranks. They share a job, since starting it takes seconds."""

    def __init__(self, count, tests, **arguments):
        super().__init__(name=f"tests_on_{count}_ranks", **arguments)
        self.count, self.tests = count, tests
        self.add_marker(pytest.mark.timeout(0))  # mpirun and each test have their own

    def runtest(self):
        """A failure ends a job, so the tests after it get a new one."""
        waiting, failures = list(self.tests), {}
        while waiting:
            passed, output = self._run(waiting)
            waiting = [test for test in waiting if test not in passed]
            if output is not None:
                failures[waiting.pop(0) if waiting else "the end of the job"] = output
        if failures:
            summary = f"{len(failures)} of {len(self.tests)} failed: {', '.join(failures)}"
            pytest.fail("\n".join([summary, *failures.values()]), pytrace=False)

    def _run(self, tests):
        """The tests that passed, and the job's output if it failed."""
        options = ["-qxs", "-p", "no:cacheprovider", "-p", "pytest_timeout"]
        options += ["-m", ""]  # they are selected already, and may be slow ones
        options += ["--timeout=200", "--timeout-method=thread"]  # a signal would wait for MPI
        with NamedTemporaryFile("r") as log:
            env = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", PASSED: log.name}
            arguments = ["-m", "pytest", *options, *tests]
            try:
                mpirun(self.count, *arguments, env=env, timeout=1500, cwd=self.config.rootpath)
            except AssertionError as failure:
                return log.read().splitlines(), str(failure)
        return tests, None


def pytest_runtest_logfinish(nodeid):
    if MPI.COMM_WORLD.size > 1 and PASSED in os.environ:
        MPI.COMM_WORLD.Barrier()  # a rank that has failed never arrives
        if MPI.COMM_WORLD.rank == 0:
            with open(os.environ[PASSED], "a") as log:
                print(nodeid, file=log)
        MPI.COMM_WORLD.Barrier()  # or a failure in the next test could come first


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(session, items):
    if MPI.COMM_WORLD.size > 1:
        return
    groups = defaultdict(list)
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        groups[parameters.get("ranks", 1)].append(item)
    serial = groups.pop(1, [])
    items[:] = [
        Job.from_parent(session, count=count, tests=[item.nodeid for item in group])
        for count, group in sorted(groups.items())
    ] + serial


def pytest_exception_interact(report):
    # The other ranks may be waiting for this one.
    if MPI.COMM_WORLD.size > 1:
        os.write(2, f"rank {MPI.COMM_WORLD.rank}:\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)
        os._exit(1)  # MPICH's Abort returns, and the test would be listed as passed
