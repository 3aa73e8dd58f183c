"""A phase's Gibbs energy from a thermodynamic database. pycalphad reads it and makes the model."""

import os
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from ..arguments import positive
from ..flow.checks import check_expression
from ..flow.expressions import Expr
from .symbolic import Symbolic, to_ufl

PRESSURE = 101_325  # pascal
NOT_ELEMENTS = {"VA", "/-"}  # the vacancy and the electron


def calphad(
    path: str | os.PathLike[str], phase: str, elements: Sequence[str], T: float | Expr
) -> Callable[..., Any]:
    """A phase's Gibbs energy from a TDB file, in joules for a mole of atoms, at one atmosphere.

    It has all the terms of pycalphad's model, such as the Redlich–Kister and magnetic ones. The
    composition must fix what each sublattice holds, as it does in a substitutional or an
    interstitial solution. This needs the extra `gsav-fem[alloys]`.

    Args:
        path: The TDB file.
        phase: Its name in the file, such as "FCC_A1".
        elements: Two or more, such as ["AL", "ZN"]. The first is the solvent.
        T: The temperature in kelvin: a number, or UFL in position, time and the fields.

    Returns:
        A function of the mole fractions of all elements but the solvent, for `kks` or for any
        energy. They may be UFL, or if T is a number, numbers and arrays.

    Raises:
        ImportError: pycalphad is not installed.
        OSError: The file cannot be opened.
        ValueError: The file is damaged, it lacks the phase or an element, or the phase is ordered,
            ionic or of fixed composition.

    Example:
        >>> _ = open("ab.tdb", "w").write('''
        ...     ELEMENT A FCC 1 0 0 !
        ...     ELEMENT B FCC 1 0 0 !
        ...     PHASE FCC % 1 1 !
        ...     CONSTITUENT FCC :A,B: !
        ...     PARAMETER G(FCC,A,B;0) 300 12000; 2000 N !''')
        >>> gibbs = gs.calphad("ab.tdb", "FCC", ["A", "B"], T=600)
        >>> print(f"{gibbs(0.5):.0f}")
        -458
        >>> alloy = gs.GradientFlow(gs.Conserved(c), interfaces, gibbs(c) / 1e4 * dx)
    """
    if isinstance(T, ufl.classes.Expr):
        check_expression("T", T, [()])
    else:
        T = positive("T, the temperature in kelvin,", T)
    listed = isinstance(elements, list | tuple)
    if not (listed and all(isinstance(name, str) for name in (phase, *elements))):
        raise TypeError('phase must be a name, and elements a list of names such as ["AL", "ZN"].')
    phase, elements = phase.strip().upper(), [name.strip().upper() for name in elements]
    elements = [name for name in elements if name not in NOT_ELEMENTS]
    return Gibbs(_model(Path(path), phase, elements), phase, elements, T)


class Gibbs:
    """It takes the mole fractions one by one, or as one list."""

    def __init__(self, model: Any, phase: str, elements: list[str], T: float | Expr) -> None:
        import symengine
        from pycalphad import variables

        self._solutes, self._temperature = elements[1:], {variables.T: T}
        self._symbols = [symengine.Symbol(f"x({name})") for name in self._solutes]
        self._sites = _site_fractions(model, phase, elements, self._symbols)
        numbers = {y: value for y, value in self._sites.items() if not value.free_symbols}
        numbers |= {variables.P: PRESSURE, variables.N: 1}
        self._numeric = not isinstance(T, ufl.classes.Expr)
        self._energy = model.GM.xreplace(numbers | (self._temperature if self._numeric else {}))
        if unknown := self._energy.free_symbols - {*self._sites, variables.T}:
            raise ValueError(
                f"The energy of {phase} uses {_listed(map(str, unknown))}, which the file does not "
                "define. Add a FUNCTION for each."
            )

    def __call__(self, *x: Any) -> Any:
        nested = isinstance(x[0], list | tuple) or bool(getattr(x[0], "ufl_shape", None))
        x = tuple(x[0]) if len(x) == 1 and nested else x
        if len(x) != len(self._solutes):
            raise ValueError(
                f"This energy takes the mole fractions of {_listed(self._solutes, sort=False)}, "
                f"but it got {len(x)}. Leave out the solvent, which is the first of the elements."
            )
        if self._numeric and not any(isinstance(each, ufl.classes.Expr) for each in x):
            points = np.stack(np.broadcast_arrays(*x), axis=-1).astype(float)
            return self._compiled(points).reshape(points.shape[:-1])[()]
        given = dict(zip(self._symbols, map(ufl.as_ufl, x), strict=True))
        sites = {y: to_ufl(value, given) for y, value in self._sites.items()}
        return to_ufl(self._energy, sites | self._temperature)

    @cached_property
    def _compiled(self) -> Any:
        import symengine

        return symengine.Lambdify(self._symbols, [self._energy.xreplace(self._sites)])


def _model(path: Path, phase: str, elements: list[str]) -> Any:
    try:
        from pycalphad import Model
        from pycalphad.core.errors import DofError
    except ImportError as error:
        raise ImportError(
            "calphad needs pycalphad. Install it with: pip install 'gsav-fem[alloys]'"
        ) from error
    try:
        database = _database(path.read_text(encoding="utf-8-sig", errors="replace"))
    except OSError as error:
        raise type(error)(f"Cannot open the TDB file {path}: {error.strerror}.") from None
    except Exception as error:  # its parser has many kinds
        raise ValueError(f"pycalphad cannot read {path} as a TDB file. {error}") from None
    if not database.phases:
        raise ValueError(f"{path} defines no phase. Give a thermodynamic database in TDB format.")
    if phase not in database.phases:
        raise ValueError(f"{path} has no phase {phase}. It has {_listed(database.phases)}.")
    known = database.elements - NOT_ELEMENTS
    for element in (element for element in elements if element not in known):
        raise ValueError(f"{path} has no element {element}. It has {_listed(known)}.")
    if len(set(elements)) < max(len(elements), 2):
        raise ValueError("elements must name two or more different elements, the solvent first.")
    try:
        return Model(database, [*elements, *({"VA"} & database.elements)], phase)
    except DofError:
        raise ValueError(
            f"The phase {phase} cannot be made of {_listed(elements)}: one of its sublattices "
            "takes none of them. Choose another phase, or add an element."
        ) from None


@lru_cache(maxsize=1)  # each phase asks for it again
def _database(text: str) -> Any:
    from pycalphad import Database

    return Database.from_string(text, fmt="tdb")


def _site_fractions(
    model: Any, phase: str, elements: list[str], solutes: list[Symbolic]
) -> dict[Symbolic, Symbolic]:
    """Each as a function of the composition, in which it solves a linear system."""
    import symengine

    sites = list(model.site_fractions)
    held = {name for y in sites for name in y.species.constituents}
    if lacking := [name for name in elements if name not in held]:
        raise ValueError(
            f"The phase {phase} does not dissolve {_listed(lacking)}. Write its energy by hand, "
            "as a steep parabola about its composition."
        )
    if any(y.species.charge for y in sites):
        raise ValueError(f"The phase {phase} has ions on its sublattices, which calphad refuses.")
    free = len(sites) - len(model.site_ratios) - len(solutes)
    if free > 0:
        raise ValueError(
            f"The sublattices of the phase {phase} have inner freedom, such as order, that the "
            "composition does not fix. Choose a disordered phase, or give kks one energy for each "
            "sublattice."
        )

    def atoms(y: Any, names: list[str]) -> Symbolic:
        count = sum(y.species.constituents.get(name, 0) for name in names)
        exact = Fraction(count * float(model.site_ratios[y.sublattice_index])).limit_denominator()
        return symengine.Rational(exact.numerator, exact.denominator)

    rows = [[int(y.sublattice_index == s) for y in sites] for s in range(len(model.site_ratios))]
    totals = [1] * len(rows) + [0] * len(solutes)
    for name, x in zip(elements[1:], solutes, strict=True):
        rows.append([atoms(y, [name]) - x * atoms(y, elements) for y in sites])

    def determinant(column: int | None) -> Symbolic:
        pairs = zip(rows, totals, strict=True)
        matrix = [[b if j == column else a for j, a in enumerate(row)] for row, b in pairs]
        return _determinant(symengine.DenseMatrix(matrix))

    if free < 0 or (divisor := determinant(None)) == 0:
        raise ValueError(
            f"The sublattices of the phase {phase} fix its composition, wholly or in part. Write "
            "its energy by hand, as a steep parabola about that composition."
        )
    # The same whatever the order of the rows, and positive in the pure solvent.
    sign = -1 if divisor.xreplace(dict.fromkeys(solutes, 0)) < 0 else 1
    above = [symengine.expand(sign * determinant(j)) for j in range(len(sites))]
    return {y: n / symengine.expand(sign * divisor) for y, n in zip(sites, above, strict=True)}


def _determinant(matrix: Any) -> Symbolic:
    """The composition enters the matrix in rank one, so this is linear in it."""
    symbols = sorted(matrix.free_symbols, key=str)
    zero = dict.fromkeys(symbols, 0)
    base = matrix.xreplace(zero).det()
    return base + sum(x * (matrix.xreplace(zero | {x: 1}).det() - base) for x in symbols)


def _listed(names: Any, sort: bool = True) -> str:
    return ", ".join(sorted(names) if sort else names)
