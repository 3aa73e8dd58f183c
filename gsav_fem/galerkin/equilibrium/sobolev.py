"""A definite stand-in for a stiffness that may be indefinite, as that of a squeezed body is."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ...flow.gradient_flow import bounding_box
from ...flow.jit import compile_form
from ...parallel import Array
from .energy import added
from .unknowns import Unknowns


def sobolev(unknowns: Unknowns, scales: Array) -> PETSc.Mat:
    """The H¹ product of each field, with this mean diagonal, on the interleaved unknowns."""
    total = None
    for member, scale in zip(unknowns.members, scales, strict=False):
        V = member.field.function_space
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        wave = fem.Constant(V.mesh, 1 / np.sum(np.subtract(*bounding_box(V.mesh)) ** 2))
        form = (ufl.inner(ufl.grad(u), ufl.grad(v)) + wave * ufl.inner(u, v)) * ufl.dx
        block = petsc.assemble_matrix(compile_form(member.space.weighted(form)))
        block.assemble()
        block.scale(scale * block.getSize()[0] / block.getDiagonal().sum())
        nodes = unknowns.prolongation(member)
        total = added(total, nodes, block, nodes)
    return total
