"""Runs a measurement in a process of its own, on this source or on that of an earlier commit."""

import os
import pickle
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import cache
from importlib import import_module
from io import BytesIO
from pathlib import Path

EARLIER = os.environ.get("GSAV_BENCH_AGAINST", "72d335c")
HERE = Path(__file__).resolve().parent
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"


@cache
def _earlier() -> tempfile.TemporaryDirectory:
    command = ["git", "-C", HERE.parent, "archive", EARLIER, "gsav_fem"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        sys.exit(f"The benchmarks need a git clone that has commit {EARLIER}.")
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=BytesIO(archive.stdout)) as tar:
        tar.extractall(folder.name, filter="data")
    return folder


def job[T](
    work: Callable[..., T], *arguments: object, earlier: bool = False, ranks: int = 1, **env: str
) -> T:
    """What `work` returns on rank 0. With `earlier`, its gsav_fem is that of the earlier commit."""
    source = _earlier().name if earlier else str(HERE.parent)
    with tempfile.NamedTemporaryFile() as file:
        mail = Path(file.name)
        mail.write_bytes(pickle.dumps((source, work.__module__, work.__name__, arguments)))
        launcher = [MPIRUN, "-n", str(ranks)] * (ranks > 1)
        environment = os.environ | env | {"PYTHONPATH": source}
        subprocess.run([*launcher, sys.executable, __file__, mail], env=environment, check=True)
        return pickle.loads(mail.read_bytes())


def _serve(mail: Path) -> None:
    from mpi4py import MPI

    import gsav_fem

    source, module, name, arguments = pickle.loads(mail.read_bytes())
    assert Path(gsav_fem.__file__).is_relative_to(source), "another gsav_fem was imported"
    result = getattr(import_module(module), name)(*arguments)
    MPI.COMM_WORLD.barrier()
    if MPI.COMM_WORLD.rank == 0:
        mail.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
