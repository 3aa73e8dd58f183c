"""Arrays of an HDF5 file, without importing h5py, whose wheel breaks beside DOLFINx."""

import math
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from xml.sax.saxutils import escape

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile

from .numbers import check_claim
from .raw import Source, UnusableMesh, damaged
from .text import decode

SIGNATURE = b"\x89HDF"
_BEST_COMPRESSION = 1100  # derived: gzip shrinks nothing by more than 1032


# DOLFINx reads only arrays that are part of a grid; a polyline's nodes come back unpermuted.
_ONE_ARRAY = """<Xdmf Version="3.0"><Domain><Grid Name="array">
<Topology TopologyType="PolyLine" NodesPerElement="2">{item}</Topology>
<Geometry GeometryType="{axes}">{item}</Geometry>
</Grid></Domain></Xdmf>"""


def read_all(source: Source, pattern: str) -> dict[str, np.ndarray]:
    """The datasets whose paths match, and as `path@name` the attributes of all that matches."""
    file = source.path
    if file.stat().st_size != len(source.content):  # it was gzipped
        (file := source.scratch / "plain.h5").write_bytes(source.content)
    return _with_h5py(file, pattern, source.scratch)


def read(file: Path, dataset: str, shape: list[int], dtype: type, scratch: Path) -> np.ndarray:
    """One dataset. DOLFINx's own files need no h5py."""
    check_claim(math.prod(shape), "numbers", _BEST_COMPRESSION * file.stat().st_size // 8)
    # DOLFINx reads floats only as coordinates. meshio writes 1-D arrays, which DOLFINx cannot
    # read, and compresses them, which not every build of HDF5 can undo.
    if dtype is int or shape[1:] in ([2], [3]):
        with suppress(RuntimeError):
            return _with_dolfinx(file, dataset, shape, dtype, scratch)
    return read_whole(file, dataset, scratch)


def read_whole(file: Path, dataset: str, scratch: Path) -> np.ndarray:
    """One dataset, in the shape that it has in the file."""
    path = dataset.strip("/")
    found = _with_h5py(file, re.escape(path), scratch)
    if path not in found:
        raise UnusableMesh(f"{file} lacks the array {dataset}. Copy both files again.")
    return found[path]


def _with_h5py(file: Path, pattern: str, scratch: Path) -> dict[str, np.ndarray]:
    program, target = Path(__file__).with_name("run_h5py.py"), scratch / "arrays"
    limit = str(_BEST_COMPRESSION * file.stat().st_size)
    run = subprocess.run(
        [sys.executable, "-P", program, file, target, pattern, limit],
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    reason = decode(run.stderr).strip().rpartition("\n")[2]
    if reason.startswith("import: "):
        raise ImportError(
            f"{file} needs h5py, which cannot be loaded ({reason.removeprefix('import: ')}). "
            "Run `pip install h5py`."
        )
    if run.returncode:
        raise damaged(f"HDF5 cannot read {file}, which may be cut short: {reason}")
    return pickle.loads(target.read_bytes())  # type: ignore[no-any-return]


def _with_dolfinx(
    file: Path, dataset: str, shape: list[int], dtype: type, scratch: Path
) -> np.ndarray:
    # DOLFINx opens the .h5 file that is named like the .xdmf file, whatever that says.
    link, wrapper = scratch / "array.h5", scratch / "array.xdmf"
    link.unlink(missing_ok=True)
    link.symlink_to(file.absolute())
    rows, columns = [*shape, 1][:2]
    item = (
        f'<DataItem Dimensions="{rows} {columns}" Format="HDF">'
        f"array.h5:{escape(dataset)}</DataItem>"
    )
    wrapper.write_text(_ONE_ARRAY.format(item=item, axes="XYZ"[: max(2, columns)]), "utf-8")
    with _silence(), XDMFFile(MPI.COMM_SELF, wrapper, "r") as xdmf:
        array = xdmf.read_topology_data if dtype is int else xdmf.read_geometry_data
        return np.array(array("array", "/Xdmf/Domain"))


@contextmanager
def _silence() -> Iterator[None]:
    """HDF5 prints pages about every failure."""
    original = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
