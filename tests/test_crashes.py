"""Real processes that are killed, signalled, or out of disk."""

import errno
import os
import resource
import shutil
import signal
import time
from contextlib import contextmanager

import numpy as np
import pytest
from kills import SERIES, series

from launch import OPEN_MPI, ROOT, kill, mpirun, start
from problems import WORLD, run
from runs import DT, SAVES, assert_resumes, read_csv, small

SIGNALS = [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1]
each_signal = pytest.mark.parametrize("number", SIGNALS, ids=lambda number: number.name)


@contextmanager
def running(ranks, folder, checkpoint_every):
    process = start(ranks, ROOT / "tests" / "runs.py", folder, checkpoint_every)
    try:
        lines = []
        while lines[-1:] != ["running\n"]:
            lines.append(process.stdout.readline())
            assert lines[-1], "".join(lines)
        yield process
    finally:
        kill(process)
        process.communicate(timeout=60)


@pytest.mark.slow
def test_a_kill_at_any_moment_loses_no_row(folder):
    live, random = folder / "live", np.random.default_rng()
    with running(1, live, 0) as process:
        # A stopped process has left on the disk just what a killed one would.
        copies = []
        while len(copies) < 4 or not list(live.glob("checkpoints/unfinished-*/rank_0.npz")):
            process.send_signal(signal.SIGCONT)
            time.sleep(random.uniform(0, 0.01))
            process.send_signal(signal.SIGSTOP)
            os.waitpid(process.pid, os.WUNTRACED)
            if len(copies) < 4:
                copies.append(shutil.copytree(live, folder / str(len(copies))))
        with pytest.raises(FileExistsError, match="Another run is writing"):
            run(small(), 1, DT, out=live, overwrite=True)
    # The kill itself came in the middle of a checkpoint.
    for out in [*copies, live]:
        written = read_csv(out)[1][-1, 0]
        assert assert_resumes(out) >= written - DT


def test_a_kill_before_the_first_checkpoint_starts_afresh(folder):
    def copy(stepper):
        if stepper.stats.steps == 5:
            shutil.copytree(folder / "live", folder / "killed")

    run(small(), 2, DT, out=folder / "live", save_at=[1], callback=copy)
    with pytest.warns(UserWarning, match="no checkpoint.*earlier_1"):
        assert assert_resumes(folder / "killed") == 0


@pytest.mark.slow
def test_a_killed_parallel_job_resumes_on_one_rank(folder):
    with running(2, folder, 0):
        time.sleep(np.random.default_rng().uniform(0, 0.1))
    assert assert_resumes(folder) >= 4 * DT


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_kills_with_cold_caches_and_other_ranks_lose_nothing(folder):
    assert sum(series(folder, np.random.default_rng()).values()) == SERIES


@each_signal
@pytest.mark.slow
def test_a_signal_to_mpirun_checkpoints_and_stops(folder, number):
    if OPEN_MPI and number != signal.SIGUSR1:
        pytest.skip("Open MPI's launcher kills its ranks too soon after this signal")
    with running(2, folder, "inf") as process:
        os.killpg(process.pid, number)
        output = process.communicate(timeout=60)[0]
    t = read_csv(folder)[1][-1, 0]
    assert process.returncode == 0 and "Traceback" not in output, output
    assert f"interrupted {t}" in output and output.count("resume=True") == 1
    assert assert_resumes(folder) == t


@each_signal
def test_a_signal_to_one_process_does_the_same(folder, number):
    handler = signal.getsignal(number)
    result = run(small(), 5, DT, out=folder, callback=lambda _: signal.raise_signal(number))
    assert result.status == "interrupted" and signal.getsignal(number) == handler
    assert assert_resumes(folder) == DT


@pytest.mark.ranks(1, 2)
@each_signal
def test_a_signal_in_the_last_step_is_reported(folder, number):
    def late(stepper):
        if stepper.t == 1 and WORLD.rank == WORLD.size - 1:
            signal.raise_signal(number)

    assert run(small(), 1, DT, out=folder, callback=late).status == "interrupted"
    again = run(small(), 1, DT, out=folder, resume=True)
    assert (again.status, again.stats.steps) == ("finished", 0)


def test_a_signal_with_no_step_left_is_reported(folder):
    class Out:
        def __fspath__(self):
            signal.raise_signal(signal.SIGTERM)
            return str(folder)

    assert run(small(), 0, DT, out=Out()).status == "interrupted"


@contextmanager
def handled(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


@each_signal
def test_the_scripts_own_handler_is_called(folder, number):
    saved = []
    with handled(number, lambda *_: saved.append(len(list(folder.glob("checkpoints/0*"))))):
        send = [lambda stepper: stepper.t == DT and signal.raise_signal(number)]
        status = run(small(), 1, DT, out=folder, callback=send).status
    # SIGUSR1 then means what the script wants it to.
    assert (status, saved) == (
        ("finished", [0]) if number == signal.SIGUSR1 else ("interrupted", [1])
    )


SWEEP = """from runs import *
def fail(_):
    signal.raise_signal(signal.SIGTERM)
    raise KeyError("mine")
try:
    run(small(), 1, DT, out=sys.argv[1], callback=fail)
except KeyError:
    print("the sweep goes on")
"""


def test_an_error_does_not_swallow_a_signal(folder):
    job = mpirun(1, "-c", SWEEP, folder, cwd=ROOT / "tests", check=False)
    assert job.returncode == -signal.SIGTERM and "KeyError: 'mine'" in job.stdout
    assert assert_resumes(folder) == DT


def test_a_second_ctrl_c_does_not_wait(folder):
    def press_twice(_):
        signal.raise_signal(signal.SIGINT)
        time.sleep(1.1)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        run(small(), 5, DT, out=folder, callback=press_twice)


@pytest.mark.parametrize("victim", ["checkpoint", "history", "fields"])
def test_a_full_disk_keeps_what_was_written(folder, victim):
    """A limit on the size of files stands for the disk: writes stop part of the way, and fail."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(stepper):
        if stepper.stats.steps == 3:
            size = (folder / "history.csv").stat().st_size + (20 if victim == "history" else 600)
            resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))

    options = {"out": folder, "resume": True, "save_at": SAVES}
    run(small(), 3 * DT, DT, **options)
    options["checkpoint_every"] = 0 if victim == "checkpoint" else None
    try:
        with pytest.raises(OSError, match="make room.*resume=True") as caught:
            run(small(), 10, DT, callback=fill, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert len(read_csv(folder)[1]) == (9 if victim == "fields" else 7)
    assert not list(folder.glob("checkpoints/unfinished*"))
    assert assert_resumes(folder) == (5 if victim == "checkpoint" else 3) * DT


ALONE = """from runs import *
import gsav_fem
gsav_fem.parallel.GRACE = gsav_fem.signals.GRACE = 1
def fail(_):
    if MPI.COMM_WORLD.rank == 1:
        raise KeyError("only here")
    MPI.COMM_WORLD.Barrier()
"""


@pytest.mark.parametrize("call", ["run(small(), 5, DT, callback=fail)", "fail(None)"])
@pytest.mark.slow
def test_an_error_on_one_rank_ends_a_job_that_waits_for_it(call):
    job = mpirun(2, "-c", ALONE + call, cwd=ROOT / "tests", check=False, timeout=100)
    assert job.returncode != 0 and "KeyError: 'only here'" in job.stdout
