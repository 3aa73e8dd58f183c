"""The sections of Gmsh's formats 4.0 to 4.2, where groups hold entities, and those elements."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ...parallel import Array, Indices
from .msh_types import element_type
from .numbers import Cursor, check_claim
from .raw import NO_TAG, CellArray, UnusableMesh, cell_array

type Entity = tuple[int, int]  # dimension, tag


@dataclass
class Model:
    """What the file says about its points, curves, surfaces and volumes."""

    named: set[Entity]  # the groups that have a name
    counts: list[int] = field(default_factory=lambda: [0] * 4)
    groups: dict[Entity, list[int]] = field(default_factory=dict)
    ghosts: set[int] = field(default_factory=set)  # entities that repeat another partition's cells
    partition_count: int = 0
    partitions: dict[Entity, list[int]] = field(default_factory=dict)
    meshed: set[Entity] = field(default_factory=set)
    lenders: set[int] = field(default_factory=set)  # partitions whose cells others repeat
    borrowers: set[int] = field(default_factory=set)  # partitions that repeat cells of others

    def check_partitions(self) -> None:
        owners = {entity: own[0] for entity, own in self.partitions.items() if len(own) == 1}
        # Neighbours lend each other cells, so one that only lends is here for its ghosts alone.
        found = {owners[e] for e in self.meshed if e in owners} - (self.lenders - self.borrowers)
        saved = [entity for entity in owners if self.groups[entity]] or list(owners)
        if len(found) == 1 < self.partition_count or {owners[entity] for entity in saved} - found:
            raise UnusableMesh(
                f"it holds {'one' if len(found) == 1 else len(found)} of {self.partition_count} "
                "partitions. Save them in one file, with Mesh.PartitionSplitMeshFiles = 0."
            )


class Layout(NamedTuple):
    """How the numbers of a section are laid out."""

    size: str  # the type of a count
    version: float

    @property
    def is_old(self) -> bool:
        return self.version < 4.1

    def entities(self, cursor: Cursor, model: Model) -> None:
        model.counts = cursor.take(4, self.size).tolist()
        for dim, count in enumerate(model.counts):
            for _ in range(count):
                tag = cursor.one("i4")
                model.groups[dim, tag] = self._groups(cursor, dim, model)

    def partitioned_entities(self, cursor: Cursor, model: Model) -> None:
        model.partition_count = cursor.one("i4" if self.is_old else self.size)
        ghost_count = cursor.one("i4" if self.is_old else self.size)
        model.ghosts = set(cursor.take(2 * ghost_count, "i4")[::2].tolist())
        for dim, count in enumerate(cursor.take(4, self.size).tolist()):
            for _ in range(count):
                tag, parent_dim, parent = cursor.take(3, "i4").tolist()
                model.partitions[dim, tag] = cursor.take(cursor.one(self.size), "i4").tolist()
                own = self._groups(cursor, dim, model)
                # The seam between two partitions is in none of its parent's groups.
                groups = model.groups.get((dim, parent), own) if parent_dim == dim else []
                model.groups[dim, tag] = groups

    def ghost_elements(self, cursor: Cursor, model: Model) -> None:
        """Note who lends cells to whom: for each cell in format 4.1, and for each pair in 4.2."""
        if self.version == 4.1:
            for _ in range(cursor.one(self.size)):
                cursor.one(self.size)
                model.lenders.add(cursor.one("i4"))
                model.borrowers.update(cursor.take(cursor.one(self.size), "i4").tolist())
        elif self.version == 4.2:
            for _ in range(cursor.take(2, self.size)[0]):
                model.lenders.add(cursor.one("i4"))
                model.borrowers.add(cursor.one("i4"))
                cursor.take(cursor.one(self.size), self.size)

    def overlaps(self, cursor: Cursor, dim: int, model: Model) -> None:
        """The same for overlaps, which are layers of ghosts."""
        for _ in range(cursor.one(self.size)):
            cursor.take(2, "i4")
            for _ in range(cursor.one(self.size)):
                _, entity, borrower = cursor.take(3, "i4").tolist()
                model.lenders.update(model.partitions.get((dim, entity), []))
                model.borrowers.add(borrower)
                cursor.take(cursor.one(self.size), self.size)

    def nodes(self, cursor: Cursor) -> Iterator[tuple[Indices, Array]]:
        """The numbers and the coordinates, for each entity."""
        for dim, _, is_parametric, count in self._runs(cursor, "nodes"):
            coordinates = ("f8", 3 + dim * bool(is_parametric))
            if self.is_old:
                numbers, points = cursor.table(count, [("i4", 1), coordinates], "nodes")
            else:
                numbers = cursor.take(count, self.size, "nodes")
                (points,) = cursor.table(count, [coordinates], "nodes")
            yield numbers.ravel(), points[:, :3]

    def elements(self, cursor: Cursor, model: Model) -> Iterator[CellArray]:
        """The elements of each entity, once for each of its groups."""
        for dim, entity, kind, count in self._runs(cursor, "elements"):
            shape, size = element_type(kind)
            number = "i4" if self.is_old else self.size
            (rows,) = cursor.table(count, [(number, 1 + size)], "elements")
            if entity in model.ghosts and (dim, entity) not in model.groups:
                continue
            model.meshed.add((dim, entity))
            for tag in model.groups.get((dim, entity)) or [NO_TAG]:
                yield cell_array(shape, rows[:, 1:], tag, rows[:, 0])

    def _runs(self, cursor: Cursor, what: str) -> Iterator[tuple[int, int, int, int]]:
        """Each entity's dimension, tag, kind and count. The caller reads what follows them."""
        runs, total = cursor.take(2 if self.is_old else 4, self.size)[:2].tolist()
        check_claim(total, what, len(cursor.content))
        for _ in range(runs):
            dim, tag, kind = cursor.take(3, "i4").tolist()
            dim, tag = (tag, dim) if self.is_old else (dim, tag)
            yield dim, tag, kind, cursor.one(self.size)
        cursor.check_end(what)

    def _groups(self, cursor: Cursor, dim: int, model: Model) -> list[int]:
        """Read the rest of an entity: its box, groups, boundary and what is embedded in it."""
        cursor.take(6 if dim or self.is_old else 3, "f8")
        tags = cursor.take(cursor.one(self.size), "i4").tolist()
        if dim:
            cursor.take(cursor.one(self.size), "i4")
        if dim and self.version >= 4.2:
            cursor.take(2 * cursor.one(self.size), "i4")  # a dimension and a tag for each
        # A sign only turns the entity round, unless the negative number has a name itself.
        return list(dict.fromkeys(tag if (dim, tag) in model.named else abs(tag) for tag in tags))
