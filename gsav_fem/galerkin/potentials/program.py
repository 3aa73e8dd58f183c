"""The C source for one density on one kind of cell: its energy, its load and its curvature."""

from collections.abc import Iterable, Mapping, Sequence

from . import templates
from .basis import Basis
from .compiler import Target
from .density import Density, Variable
from .formula import Formula
from .graph import Graph, Node, needed_for
from .transfer import Transfer, cell_transfer, nodal_transfer
from .writer import Writer, indented

type Statement = tuple[str, Node]  # C with {} for the node's value


class Program:
    """Writes the `source`.

    Each channel of each field, a value or a reference derivative, has a row of the work space
    with an entry for each point. The density's derivatives are written over those rows.

    Args:
        bases: for each field in the density, or None under a nodal rule.
        dims: the mesh's topological and geometric dimensions.
    """

    def __init__(
        self,
        density: Density,
        bases: Mapping[int, Basis] | None,
        points: int,
        dims: tuple[int, int],
        length: float,
        target: Target,
    ) -> None:
        self._graph, (self._tdim, self._gdim) = Graph(), dims
        used = {(v.field_index, k) for v in density.placeholders for k in self._channels(v)}
        self._rows = {channel: row for row, channel in enumerate(sorted(used))}
        self.inverts = any(channel for _, channel in used)  # whether it reads J's inverse
        self._transfers = self._find_transfers(bases)
        scratch = max((transfer.scratch for transfer in self._transfers.values()), default=0)
        self.work_size = len(used) * points + scratch

        self._inputs = {variable: self._input(variable) for variable in density.placeholders}
        self.formula = formula = Formula(density, self._graph, self._inputs, length)
        weight = self._graph.input("weights[q] * geometry[0]")
        energy = [("cell += {};", weight * formula.value)]
        load = energy + self._derivatives(density.variables, weight)
        curvature = [
            (f"largest[{k}] = larger(largest[{k}], {{}});", bound)
            for k, bound in enumerate(formula.curvatures)
        ]
        self._writer = Writer(target, points)
        parts = [
            *dict.fromkeys(transfer.code for transfer in self._transfers.values()),
            self._loop("energy", energy),
            self._loop("load", load, loaded={v.field_index for v in density.variables}),
            self._loop("curvature", curvature, bounds=len(curvature)),
        ]
        self.source = "".join([templates.INTERFACE, self._writer.head, *parts])

    def _channels(self, variable: Variable) -> range:
        return range(1) if variable.axis is None else range(1, 1 + self._tdim)

    def _find_transfers(self, bases: Mapping[int, Basis] | None) -> dict[int, Transfer]:
        """One for each field. Fields that are read alike have the same code."""
        transfers, names = {}, dict[object, str]()
        for field in dict.fromkeys(field for field, _ in self._rows):
            channels = [channel for i, channel in self._rows if i == field]
            if bases is None:
                transfers[field] = nodal_transfer()
            else:
                name = names.setdefault((id(bases[field]), *channels), str(len(names)))
                transfers[field] = cell_transfer(name, bases[field], channels)
        return transfers

    def _entry(self, field: int, channel: int) -> str:
        return f"work[{self._rows[field, channel]} * POINTS + q]"

    def _inverse(self, channel: int, axis: int) -> str:
        return f"geometry[{1 + (channel - 1) * self._gdim + axis}]"

    def _input(self, variable: Variable) -> Node:
        field, axis = variable
        if axis is None:
            return self._graph.input(self._entry(field, 0))
        terms = (
            f"{self._inverse(k, axis)} * {self._entry(field, k)}" for k in self._channels(variable)
        )
        return self._graph.input(" + ".join(terms))

    def _derivatives(self, variables: Sequence[Variable], weight: Node) -> list[Statement]:
        """The weighted density's derivative by each channel."""
        sums: dict[str, Node] = {}
        for variable, slope in zip(variables, self.formula.gradient, strict=True):
            field, axis = variable
            for k in self._channels(variable):
                factor = 1 if axis is None else self._graph.input(self._inverse(k, axis))
                entry = self._entry(field, k)
                sums[entry] = weight * slope * factor + sums.get(entry, 0)
        return [(f"{entry} = {{}};", node) for entry, node in sums.items()]

    def _loop(
        self, name: str, results: list[Statement], loaded: Iterable[int] = (), bounds: int = 0
    ) -> str:
        nodes = needed_for(node for _, node in results)
        read = {v.field_index for v, node in self._inputs.items() if node in nodes}
        uniform = self._writer.definitions([node for node in nodes if node.uniform])
        pointwise = self._writer.definitions([node for node in nodes if not node.uniform])
        pointwise += [text.format(f"t{node.index}") for text, node in results]

        def calls(verb: str, fields: Iterable[int], batch: str) -> str:
            lines = []
            for i in sorted(fields):
                row = min(row for (field, _), row in self._rows.items() if field == i)
                function = f"{verb}_{self._transfers[i].name}"
                lines.append(f"{function}(job, {i}, {batch}, work + {row} * POINTS, scratch);")
            return indented(lines, 3)

        return templates.LOOP.substitute(
            name=name,
            bounds=bounds,
            entries=1 + self.inverts * self._tdim * self._gdim,
            channels=len(self._rows),
            data=len(self.formula.data),
            uniform=indented(self._writer.memories(nodes) + uniform, 1),
            read=calls("read", read, "start"),
            pointwise=indented(pointwise, 4),
            add=calls("add", loaded, "start, live"),
        )
