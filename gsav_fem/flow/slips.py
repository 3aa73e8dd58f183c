"""Adds the cure to the errors of two common slips: NumPy on a field, and a product of integrals.

They happen in the user's own line, before any call of ours, so UFL's classes are extended. Whatever
works without this module works in the same way with it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Number
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.checks import is_scalar_constant_expression

from .expressions import Expr, varies

USE_UFL = (
    "works on numbers, but it was given a UFL expression. Use UFL's own function, such as ufl.exp, "
    "ufl.ln, ufl.sqrt, ufl.max_value or ufl.conditional. The values of a field c at its nodes are "
    "in c.x.array."
)
ONE_INTEGRAL = (
    "A form is a sum of integrals, so it cannot hold a product, a power or another function of an "
    "integral. Multiply by dx once, at the end of each term. To hold the integral of a field "
    "fixed, use VolumePreserving or Conserved. For another use of an integral, put its value into "
    "a fem.Constant, and renew that in a callback."
)


def explain_slips() -> None:
    classes.Expr.__array_ufunc__ = _ufunc
    classes.Expr.__array_function__ = _function
    for name in ("__float__", "__complex__"):
        setattr(classes.Expr, name, _only_if_uniform(getattr(classes.Expr, name)))
    for name, is_slip in {
        "__mul__": _is_unknown,
        "__rmul__": _is_unknown,
        "__truediv__": _is_unknown,
        "__rtruediv__": lambda _: True,
        "__pow__": lambda _: True,
        "__add__": _is_no_integral,
    }.items():
        setattr(ufl.Form, name, _only_if_linear(getattr(ufl.Form, name, None), is_slip))


@contextmanager
def _naming(function: Any) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"The function {function.__name__} of NumPy or SciPy {USE_UFL}") from error


def _ufunc(_: Expr, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    plain = [np.asarray(x, dtype=object) if isinstance(x, classes.Expr) else x for x in inputs]
    if ufunc in (np.add, np.subtract, np.multiply, np.divide, np.matmul):  # UFL's errors are apt
        return getattr(ufunc, method)(*plain, **options)
    with _naming(ufunc):
        return getattr(ufunc, method)(*plain, **options)


def _function(_: Expr, function: Any, __: Any, args: Any, options: Any) -> Any:
    with _naming(function):
        return np.empty(0).__array_function__(function, (np.ndarray,), args, options)


def _only_if_uniform(convert: Callable[[Expr], Any]) -> Callable[[Expr], Any]:
    """UFL's own attempt on a field never ends."""

    def guarded(expr: Expr) -> Any:
        if varies(expr):
            raise TypeError(f"A function of math or NumPy, or float, {USE_UFL}")
        return convert(expr)

    return guarded


def _only_if_linear(operate: Any, is_slip: Callable[[Any], bool]) -> Callable[..., Any]:
    def guarded(form: ufl.Form, other: Any) -> Any:
        if is_slip(other) and not form.arguments():
            raise TypeError(ONE_INTEGRAL)
        return operate(form, other) if operate else NotImplemented

    return guarded


def _is_unknown(factor: Any) -> bool:
    if isinstance(factor, classes.Expr):
        return not is_scalar_constant_expression(factor)
    return isinstance(factor, ufl.Form | ufl.Measure)


def _is_no_integral(term: Any) -> bool:
    if isinstance(term, classes.Expr):
        return not isinstance(term, classes.Zero | classes.BaseForm)
    return isinstance(term, Number) and term != 0
