"""The same UFL, and the same flow, on another mesh or in other Functions."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from .expressions import terminals
from .gradient_flow import GradientFlow
from .noise import Noise


class Rewriter:
    """Puts things on a mesh. `changes` has, by `id`, what replaces Functions, tags and bcs.

    A Constant of another mesh gets a twin that shares its value, so either may be set.
    """

    def __init__(self, mesh: Mesh, changes: Mapping[int, Any] | None = None) -> None:
        self._domain, self._changes = mesh.ufl_domain(), dict(changes or {})

    def arguments(self, flow: GradientFlow) -> dict[str, Any]:
        """Those with which `GradientFlow` makes the rewritten flow."""
        # Twins are made in their first order, or forms would change and be compiled again.
        for constant in in_order(parts(flow), fem.Constant):
            self(constant)
        return {name: self(value) for name, value in flow.arguments.items()}

    def __call__(self, item: Any) -> Any:
        if id(item) in self._changes:
            return self._changes[id(item)]
        match item:
            case list() | tuple():
                return [self(each) for each in item]
            case ufl.Form():
                return ufl.Form([self(part) for part in item.integrals()])
            case ufl.Integral():
                return item.reconstruct(self(item.integrand()), **self._region(item))
            case ufl.Measure():
                return item.reconstruct(**self._region(item))
            case fem.Constant() if item.ufl_domain() != self._domain:
                twin = self._changes[id(item)] = copy.copy(item)
                ufl.Constant.__init__(twin, self._domain, item.ufl_shape)
                return twin
            case classes.GeometricQuantity():
                return type(item)(self._domain)
            case classes.Expr() if item.ufl_operands:
                old = sorted(terminals(item), key=_age)
                changed = {t: new for t in old if (new := self(t)) is not t}
                return ufl.replace(item, changed) if changed else item
            case _ if _is_part(item):
                return replace(item, **{f.name: self(getattr(item, f.name)) for f in fields(item)})
        return item

    def _region(self, item: ufl.Integral | ufl.Measure) -> dict[str, Any]:
        tags = item.subdomain_data()
        return {"domain": self._domain, "subdomain_data": self._changes.get(id(tags), tags)}


def parts(item: Any) -> Iterator[Any]:
    """A flow or some UFL, and all that is in it: forms, terminals, tags and conditions."""
    yield item
    inner: Any = ()
    match item:
        case GradientFlow():
            inner = [*item.arguments.values(), *item.derived]
        case list() | tuple():
            inner = item
        case ufl.Form():
            inner = item.integrals()
        case ufl.Integral():
            inner = item.integrand(), item.subdomain_data()
        case ufl.Measure():
            inner = (item.subdomain_data(),)
        case classes.Expr() if item.ufl_operands:
            inner = sorted(terminals(item), key=_age)
        case _ if _is_part(item):
            inner = [getattr(item, field.name) for field in fields(item)]
    for each in inner:
        yield from parts(each)


def in_order[T](items: Any, kind: type[T]) -> list[T]:
    """Those of that kind, each once. Functions and Constants come as they were made."""
    return sorted({id(each): each for each in items if isinstance(each, kind)}.values(), key=_age)


def _age(item: Any) -> int:
    return int(item.count()) if isinstance(item, ufl.Coefficient | ufl.Constant) else -1


def _is_part(item: Any) -> bool:
    """Dynamics, conditions and operators."""
    return is_dataclass(item) and not isinstance(item, Noise)
