"""The one place where UFL goes to FFCx, which must give it the meaning that our own kernels do."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from ..parallel import Array
from .jit_locks import guard_cache

guard_cache()


def compile_form(form: ufl.Form) -> fem.Form:
    """The form, ready to assemble. Collective."""
    real = ufl.Form([part.reconstruct(_real(part.integrand())) for part in form.integrals()])
    with _told_to_all(form.ufl_domain().ufl_cargo().comm):
        return fem.form(real)


def compile_expression(expr: Any, points: Array, mesh: Mesh) -> fem.Expression:
    """The expression, ready to evaluate at these reference points. Collective."""
    # UFL may have folded it to numbers, which know no mesh.
    anchored = _real(ufl.as_ufl(expr)) + fem.Constant(mesh, np.zeros(ufl.shape(expr)))
    with _told_to_all(mesh.comm):
        return fem.Expression(anchored, points, comm=mesh.comm)


def check_bessel_functions(expr: Any) -> None:
    """C has only J and Y of whole order. FFCx would drop the fraction of an order silently."""
    for node in unique_pre_traversal(expr):
        if isinstance(node, classes.BesselFunction):
            order, name = node.ufl_operands[0], f"bessel_{type(node).__name__[-1]}"
            whole = isinstance(order, classes.ScalarValue | classes.Zero) and float(order) % 1 == 0
            if not (whole and isinstance(node, classes.BesselJ | classes.BesselY)):
                raise ValueError(
                    f"{name} of order {order} cannot be compiled: only bessel_J and bessel_Y of "
                    "whole order can. Write it with other functions, or as a series."
                )


def _real(expr: Any) -> Any:
    """With floats for whole numbers, which C would divide without a remainder, or overflow."""
    check_bessel_functions(expr)
    branches = (classes.Conditional, classes.MinValue, classes.MaxValue)
    if any(isinstance(node, branches) for node in unique_pre_traversal(expr)):
        expanded = expand_derivatives(expr)  # a derivative makes new whole numbers
        expr = expr if isinstance(expanded, classes.Zero) else expanded  # which has no arguments

    def visit(node: Any, *operands: Any) -> Any:
        match node:
            case classes.IntValue():
                return classes.FloatValue(float(node))
            case classes.Identity():
                return ufl.as_tensor(np.eye(node.ufl_shape[0]).tolist())
            case classes.Power() if isinstance(node.ufl_operands[1], classes.IntValue):
                operands = operands[0], node.ufl_operands[1]  # it tells the quadrature's degree
        same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        return node if same else node._ufl_expr_reconstruct_(*operands)

    return map_expr_dag(visit, expr, compress=False)


@contextmanager
def _told_to_all(comm: MPI.Comm) -> Iterator[None]:
    """If rank 0 cannot compile, DOLFINx raises on every rank, but gives the cause only there."""
    try:
        yield
    except RuntimeError as error:
        if "JIT compilation" not in str(error) or comm.size == 1:
            raise
        raise RuntimeError(comm.bcast(str(error))) from None
