"""Teaches FFCx to compile a `Call`, so that it works in any form or expression, the user's too."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from typing import Any

import ffcx.compiler
from ffcx.codegeneration import lnodes
from ffcx.ir.analysis import reconstruct

from ...flow.calls import Call, Result, Routine, Tag
from . import templates
from .compiler import Target
from .writer import Writer, native

SCALAR = Target(1, (), None)
# FFCx compiles with every warning, and shows them to the user.
QUIET = "".join(
    f'#pragma GCC diagnostic ignored "-W{name}"\n'
    for name in ("unused-variable", "unused-function")
)

# For the file that is being written: by routine and number of arguments, the results that it uses.
type Used = dict[tuple[Routine, int], list[Result]]
_used: ContextVar[Used] = ContextVar("used")


def teach_ffcx() -> None:
    reconstruct._reconstruct_call_lookup[Call] = reconstruct.handle_scalar_nary
    lnodes._ufl_call_lookup[Tag] = lambda tag: lnodes.LiteralFloat(float(tag))
    lnodes._ufl_call_lookup[Call] = _call
    ffcx.compiler.compile_ufl_objects = _with_routines(ffcx.compiler.compile_ufl_objects)


def _call(call: Call, _: Any, *arguments: Any) -> Any:
    results = _used.get().setdefault((call.result.routine, len(arguments)), [])
    if call.result not in results:
        results.append(call.result)
    place = lnodes.LiteralFloat(float(results.index(call.result)))
    return lnodes.MathFunction(call.result.routine.name, [place, *arguments])


def _with_routines(generate: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(generate)
    def extended(*args: Any, **kwargs: Any) -> Any:
        used: Used = {}
        token = _used.set(used)
        try:
            (header, code, *others), suffixes = generate(*args, **kwargs)
        finally:
            _used.reset(token)
        writer, entries = Writer(SCALAR), []
        for (routine, count), results in used.items():
            entry = templates.ENTRY.substitute(
                name=routine.name,
                function=writer.function(results),
                arguments=count,
                results=len(results),
                memory=native(results[0]).memory,
            )
            entries.append(entry)
        return [
            header,
            "".join([QUIET, writer.head, *entries, code]) if used else code,
            *others,
        ], suffixes

    return extended
