"""Starts Python under mpirun, always with a timeout."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
# Jobs have more ranks than there are cores, so a waiting rank of MPICH must sleep, not spin.
YIELD = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "MPIR_CVAR_POLLS_BEFORE_YIELD": "1"}
BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}  # or every rank compiles the package anew


def start(ranks, *args, cwd=ROOT, env=None, timeout=200):
    """Start `python *args` in a process group of its own; one rank needs no launcher."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, args)],
        cwd=cwd,
        # The launcher's own limit ends a job whose test has been killed.
        env={
            **os.environ,
            **YIELD,
            **BYTECODE,
            "MPIEXEC_TIMEOUT": str(timeout + 100),
            **(env or {}),
        },
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def mpirun(ranks, *args, timeout=200, check=True, **options):
    """Run `python *args` to its end. `stdout` of the result holds both output streams."""
    process = start(ranks, *args, timeout=timeout, **options)
    try:
        output, _ = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise AssertionError(f"no end after {timeout} s:\n{process.communicate()[0]}") from None
    finally:
        if process.poll() is None:  # Ctrl-C does not reach its group
            os.killpg(process.pid, signal.SIGKILL)
    assert not check or process.returncode == 0, output
    return subprocess.CompletedProcess(process.args, process.returncode, output)
