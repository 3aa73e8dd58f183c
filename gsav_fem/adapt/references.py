"""Finds the DOLFINx objects that a user's callbacks refer to."""

import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import ufl
from dolfinx import fem, mesh

from ..flow.rewriting import parts

_UFL = (ufl.Form, ufl.Measure, ufl.classes.Expr)
_KINDS = (fem.Form, fem.Expression, fem.FunctionSpace, mesh.Mesh, mesh.MeshTags)
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
    str(Path(__file__).parent.parent) + "/",
)


def references(callbacks: list[Any]) -> Iterator[Any]:
    """Through closures, globals, containers and attributes, as far as the user's code goes."""
    seen: dict[int, Any] = {}
    waiting = list(callbacks)
    while waiting:
        if isinstance(item := waiting.pop(), int | float | str) or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, _UFL):
            yield from parts(item)
        elif isinstance(item, _KINDS) or is_writer(item):
            yield item
        else:
            waiting += _inside(item)


def is_writer(item: Any) -> bool:
    """The same package has the tuple of a mesh and its tags, which `read_mesh` returns."""
    return type(item).__module__.startswith("dolfinx.io") and not isinstance(item, tuple)


def _inside(item: Any) -> list[Any]:
    match item:
        case list() | tuple():
            return list(item)
        case dict():
            return [*item, *item.values()]
        case partial():
            return [item.func, item.args, item.keywords]
        case MethodType():
            return [item.__self__, item.__func__]
        case FunctionType():
            return _of_function(item)
        case ModuleType():
            return []
        case type():
            return [*vars(item).values(), *item.__bases__] if _is_users(item) else []
    solver = type(item).__module__.startswith("dolfinx.fem")  # it holds compiled forms
    if solver or isinstance(item, SimpleNamespace) or _is_users(type(item)):
        return [*getattr(item, "__dict__", {}).values(), type(item)]
    return []


def _of_function(function: FunctionType) -> list[Any]:
    found: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # it has no value yet
            continue
    if function.__code__.co_filename.startswith(_LIBRARIES):
        return found
    names = list(_names(function.__code__))
    found += _named(function.__globals__, names)
    modules = [each for each in found if isinstance(each, ModuleType) and _is_users(each)]
    return found + [each for module in modules for each in _named(vars(module), names)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def _named(scope: Mapping[str, Any], names: list[str]) -> list[Any]:
    return [scope[name] for name in names if name in scope]


def _is_users(item: type | ModuleType) -> bool:
    module = item if isinstance(item, ModuleType) else sys.modules.get(item.__module__)
    if module is None or module.__name__ == "__main__":
        return True
    return not (getattr(module, "__file__", None) or _LIBRARIES[0]).startswith(_LIBRARIES)
