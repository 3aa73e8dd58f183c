"""Text as editors save it, and files that name other files."""

import codecs
import gzip
import re
from pathlib import Path
from xml.etree import ElementTree

from .raw import UnusableMesh, damaged

_MOST_INCLUDES = 20  # of one file; more come from files that include one another


def load(path: Path) -> bytes:
    """The content, without gzip and what text editors add."""
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16")
        content = (text.partition("?>")[2] if text.startswith("<?xml") else text).encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    if b"\0" in content:  # binary
        return content
    content = content.lstrip().removesuffix(b"\x1a")
    if content.startswith(b"version https://git-lfs"):
        raise UnusableMesh("it is a Git LFS pointer. Fetch the real file with `git lfs pull`.")
    return content if b"\n" in content else content.replace(b"\r", b"\n")


def decode(text: bytes) -> str:
    """UTF-8, or else the code page that Windows tools use in the West."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def parse_xml(content: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(decode(content))
    except ElementTree.ParseError as error:
        raise damaged(f"it is cut short, or is not XML ({error})") from None


def named_file(folder: Path, name: str) -> Path:
    """A file that the mesh file refers to."""
    name = name.strip().strip("\"'")
    for file in (folder / name, folder / name.replace("\\", "/")):
        if file.is_file():
            return file
    raise UnusableMesh(f"it needs {folder / name}, which is missing. Copy that file too.")


def with_includes(text: str, folder: Path, statement: str) -> str:
    """Replace each statement by the file that its first group names."""
    uses: dict[Path, int] = {}

    def included(match: re.Match[str]) -> str:
        file = named_file(folder, match[1]).resolve()
        uses[file] = uses.get(file, 0) + 1
        if uses[file] > _MOST_INCLUDES:
            raise damaged(f"it includes {file} again and again")
        return re.sub(statement, included, decode(load(file))) + "\n"

    return re.sub(statement, included, text)
