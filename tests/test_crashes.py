"""Real processes that are killed, signalled, or out of disk."""

import errno
import os
import resource
import shutil
import signal
import time
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from launch import ROOT, mpirun, start
from problems import run
from runs import DT, SAVES, assert_resumes, read_csv, small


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
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate(timeout=60)


def test_a_kill_at_any_moment_loses_no_row(folder):
    live, random = folder / "live", np.random.default_rng()
    with running(1, live, 0) as process:
        # A stopped process has left on the disk just what a killed one would.
        copies = []
        while len(copies) < 4 or not list(live.glob("checkpoints/unfinished/rank_0.npz")):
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
    assert assert_resumes(folder / "killed") == 0


def test_a_killed_parallel_job_resumes_on_one_rank(folder):
    with running(2, folder, 0):
        time.sleep(np.random.default_rng().uniform(0, 0.1))
    assert assert_resumes(folder) >= 4 * DT


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "SIGINT"])
def test_a_signal_to_mpirun_checkpoints_and_stops(folder, number):
    with running(2, folder, "inf") as process:
        os.killpg(process.pid, number)
        output = process.communicate(timeout=60)[0]
    t = read_csv(folder)[1][-1, 0]
    assert process.returncode == 0 and "Traceback" not in output, output
    assert f"interrupted {t}" in output and output.count("resume=True") == 1
    assert assert_resumes(folder) == t


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "SIGINT"])
def test_a_signal_to_one_process_does_the_same(folder, number):
    handler = signal.getsignal(number)
    result = run(small(), 5, DT, out=folder, callback=lambda _: signal.raise_signal(number))
    assert result.status == "interrupted" and signal.getsignal(number) == handler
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
    assert not (folder / "checkpoints" / "unfinished").exists()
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
def test_an_error_on_one_rank_ends_a_job_that_waits_for_it(call):
    job = mpirun(2, "-c", ALONE + call, cwd=ROOT / "tests", check=False, timeout=100)
    assert job.returncode != 0 and "KeyError: 'only here'" in job.stdout
