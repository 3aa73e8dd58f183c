"""The words of Abaqus that we act on. A file may shorten each to its first letters."""

from collections.abc import Collection

from .raw import UnusableMesh

# These make, copy or move nodes and elements.
REFUSED = {
    "".join(name.split()): name
    for name in (
        *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "IMPERFECTION"),
        *("ADJUST", "SYMMETRIC MODEL GENERATION", "PARAMETER SHAPE VARIATION"),
    )
}
_OF_SETS = ("ELSET", "GENERATE", "INPUT", "INSTANCE", "INTERNAL", "UNSORTED")
OPTIONS: dict[str, tuple[str, ...]] = {
    "NODE": ("INPUT", "NSET", "SYSTEM"),
    "ELEMENT": ("ELSET", "INPUT", "TYPE"),
    "NSET": ("NSET", *_OF_SETS),
    "ELSET": _OF_SETS,
    "SURFACE": ("COMBINE", "CROP", "INPUT", "INTERNAL", "NAME", "TYPE"),
    "PART": ("NAME",),
    "INSTANCE": ("INSTANCE", "NAME", "PART"),
}
SURFACE_VALUES = {
    "TYPE": ("ELEMENT", "NODE", "SEGMENTS", "CYLINDER", "REVOLUTION"),
    "COMBINE": ("UNION", "INTERSECTION", "DIFFERENCE"),
}
KEYWORDS = (
    *(*OPTIONS, *REFUSED, "SYSTEM", "ASSEMBLY", "TIE", "EMBEDDEDELEMENT"),
    *("ENDPART", "ENDINSTANCE", "ENDASSEMBLY"),
    *("END", "PARAMETER"),  # whole words, though others begin with them
)


def in_full(word: str, known: Collection[str]) -> str:
    """The known word that it begins, whatever its case and its blanks. Any other stays as it is."""
    short = "".join(word.upper().split())
    found = [short] if short in known else [whole for whole in known if whole.startswith(short)]
    if not (short and found):
        return word.strip()
    if len(found) > 1:
        raise UnusableMesh(f"its word {short} may be {' or '.join(found)}. Spell it out.")
    return found[0]


def any_start(word: str, least: int) -> str:
    """A pattern for the word's first letters, at least so many."""
    return f"(?:{'|'.join(word[:end] for end in range(len(word), least - 1, -1))})"
