"""Writes nodes as statements of C, and collects the functions that those call."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence

from ...flow.calls import Result, Routine, digest
from . import templates
from .compiler import Target, vector_function
from .graph import CONDITIONS, Node

_SYNTAX = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in "+-*/&|"},
    **{sign: f"(mask)({{0}} {sign} {{1}})" for sign in ("<", "<=", ">", ">=", "==", "!=")},
    "~": "~{0}",
    "number": "splat({detail!r})",
    "input": "{detail}",
    "power": "{1}",
    "entropy": "{2}",
    "where": "where({0}, {1}, {2})",
    "abs": "vector_abs({0})",
    "jn": "vector_jn({detail}, {0})",
    "yn": "vector_yn({detail}, {0})",
}


class Native(Routine):
    """A routine that writes its own C.

    Attributes:
        memory: the vectors that it keeps from one point to the next. The first starts as zero.
    """

    memory = 1

    @abstractmethod
    def body(self, results: Sequence[Result], writer: "Writer") -> str:
        """The statements of a function of `const vec *in, vec *out, vec *memory`."""


class Writer:
    """For one file."""

    def __init__(self, target: Target, points: int = 1) -> None:
        each = ", ".join(f"f({lane})" for lane in range(target.lanes))
        prelude = templates.PRELUDE.substitute(lanes=target.lanes, points=points, each=each)
        self._target, self._declared = target, {"prelude": prelude}

    @property
    def head(self) -> str:
        """All that the statements so far need before them."""
        return "".join(self._declared.values())

    def declare(self, name: str, text: str) -> None:
        self._declared.setdefault(name, text)

    def function(self, results: Sequence[Result]) -> str:
        """The name of a function that gives these results of one routine."""
        routine = native(results[0])
        name = f"{routine.name}_{digest(*(result[1:] for result in results))}"
        if name not in self._declared:
            body = routine.body(results, self)
            self.declare(name, templates.ROUTINE.substitute(name=name, body=body))
        return name

    def memories(self, nodes: Iterable[Node]) -> list[str]:
        """What their calls keep, to be declared outside all loops."""
        firsts = [group[0] for group in _calls(nodes)]
        return [
            f"vec m{node.index}[{native(node.detail).memory}]; m{node.index}[0] = splat(0);"
            for node in firsts
        ]

    def definitions(self, nodes: Sequence[Node]) -> list[str]:
        """Results of one routine for the same arguments come from one call."""
        groups, lines = {group[0]: group for group in _calls(nodes)}, []
        for node in nodes:
            if node in groups:
                lines += self._call(groups[node])
            elif node.operation != "call":
                lines.append(self._definition(node))
        return lines

    def _call(self, group: list[Node]) -> list[str]:
        n, name = group[0].index, self.function([node.detail for node in group])
        return [
            f"vec o{n}[{len(group)}];",
            f"{name}((const vec[]){{{names(group[0].operands)}}}, o{n}, m{n});",
            *(f"const vec t{node.index} = o{n}[{k}];" for k, node in enumerate(group)),
        ]

    def _definition(self, node: Node) -> str:
        name, operands = node.operation, [f"t{operand.index}" for operand in node.operands]
        if name in ("jn", "yn") or name not in _SYNTAX:
            self.declare(name, self._vector_form(name, len(operands)))
        call = f"vector_{name}({', '.join(operands)})"
        value = _SYNTAX.get(name, call).format(*operands, detail=node.detail)
        return f"const {'mask' if name in CONDITIONS else 'vec'} t{node.index} = {value};"

    def _vector_form(self, name: str, count: int) -> str:
        """Of one of C's own functions."""
        parameters = ", ".join(f"vec {x}" for x in "xy"[:count])
        arguments = ", ".join(f"{x}[lane]" for x in "xy"[:count])
        function = f"__builtin_{name}"
        if name in ("jn", "yn"):
            function, parameters, arguments = name, f"int n, {parameters}", f"n, {arguments}"
        symbol = vector_function(name, count, self._target)
        template = templates.LIBRARY_FUNCTION if symbol else templates.LANEWISE_FUNCTION
        return template.substitute(
            name=name, function=function, symbol=symbol, parameters=parameters, arguments=arguments
        )


def native(result: Result) -> Native:
    assert isinstance(result.routine, Native)
    return result.routine


def names(nodes: Iterable[Node]) -> str:
    return ", ".join(f"t{node.index}" for node in nodes)


def indented(lines: Iterable[str], depth: int) -> str:
    return ("\n" + "    " * depth).join(lines)


def _calls(nodes: Iterable[Node]) -> Iterable[list[Node]]:
    groups: dict[object, list[Node]] = {}
    for node in nodes:
        if node.operation == "call":
            groups.setdefault((node.detail.routine, node.operands), []).append(node)
    return groups.values()
