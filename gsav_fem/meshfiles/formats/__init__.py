"""Mesh formats. Whatever changes a file's geometry or groups is understood, or refused by name."""

import re
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from . import (
    abaqus,
    dolfin,
    exodus,
    geo,
    med,
    medit,
    msh,
    nastran,
    netgen,
    ply,
    surfaces,
    vtk,
    vtu,
    xdmf,
)
from .raw import RawMesh, Source, UnusableMesh, damaged
from .text import load

type Reader = Callable[[Source], RawMesh]

_READERS: dict[str, Reader] = {
    ".msh": msh.read,
    ".geo": geo.read,
    ".inp": abaqus.read,
    **dict.fromkeys([".e", ".exo", ".ex2", ".exii", ".g", ".gen"], exodus.read),
    **dict.fromkeys([".med", ".rmed"], med.read),
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
    **dict.fromkeys([".vtu", ".vtp", ".pvtu"], vtu.read),
    ".vtk": vtk.read,
    ".xml": dolfin.read,
    **dict.fromkeys([".bdf", ".nas", ".fem"], nastran.read),
    ".mesh": medit.read,
    ".meshb": medit.read_binary,
    ".vol": netgen.read,
    ".stl": surfaces.read_stl,
    ".obj": surfaces.read_obj,
    ".off": surfaces.read_off,
    ".ply": ply.read,
}
# How a file of these formats starts, whatever its name.
_SIGNATURES: dict[bytes, Reader] = {
    b"$MeshFormat": msh.read,
    b"CDF\x01": exodus.read,
    b"CDF\x02": exodus.read,
    b"CDF\x05": exodus.read,
    b"# vtk DataFile": vtk.read,
    b"MeshVersionFormatted": medit.read,
    b"mesh3d": netgen.read,
}
_WITH_ARRAYS = (xdmf.read, vtu.read, vtk.read)


def read(path: Path, tags: str | None) -> RawMesh:
    """Read a file in the format that its first bytes name, or else its suffix."""
    if not path.exists():
        raise FileNotFoundError(
            f"There is no mesh file {path}. Check the name; relative paths start at {Path.cwd()}."
        )
    if not path.is_file():
        raise UnusableMesh("it is a folder or a device. Give the path of a mesh file.")
    # MOOSE numbers its files as in out.e-s002, and their pieces as in out.e.4.0.
    suffix = Path(re.sub(r"(-s\d+)?(\.\d+)*(\.gz)?$", "", path.name.lower())).suffix
    try:
        content = load(path)
        reader = _reader(content, suffix)
        if tags is not None and reader not in _WITH_ARRAYS:
            raise UnusableMesh("only VTK and XDMF files have arrays to choose. Leave out `tags`.")
        with TemporaryDirectory() as scratch:
            return reader(Source(content, path, Path(scratch), tags))
    except (UnusableMesh, ImportError, PermissionError):
        raise
    except Exception as error:  # a parser meets bad input with any kind of exception
        raise damaged(
            f"it does not read as a {suffix} mesh ({type(error).__name__}: "
            f"{str(error)[:200]}). It may be cut short, or be of another format"
        ) from error


def _reader(content: bytes, suffix: str) -> Reader:
    for signature, reader in _SIGNATURES.items():
        if content.startswith(signature):
            return reader
    if suffix not in _READERS:
        raise UnusableMesh(
            f"the suffix {suffix!r} names no known format. Save the mesh as one of "
            f"{', '.join(_READERS)}."
        )
    if not content:
        raise damaged("it is empty")
    return _READERS[suffix]
