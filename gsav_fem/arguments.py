"""Checks of plain arguments."""

import math
from numbers import Real
from typing import Any


def number(name: str, value: Any) -> float:
    """`value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    if number(name, value) < 0 or (value == 0 and not or_zero):
        raise ValueError(f"{name} must be positive{' or zero' * or_zero}, not {value}.")
    return float(value)


def as_list(items: Any) -> list[Any]:
    """One item, a list of them, or None for no items."""
    if items is None:
        return []
    return list(items) if isinstance(items, list | tuple) else [items]
