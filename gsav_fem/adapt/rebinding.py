"""Points the user's Python objects at another mesh. Only this file knows how DOLFINx keeps them."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import basix.ufl
import numpy as np
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem, la
from dolfinx import mesh as meshes

_OF_FUNCTION = ("_cpp_object", "_V", "_x", "_ufl_function_space")


def rebind(function: fem.Function, other: fem.Function) -> None:
    """The Function takes the other's space and values. To UFL it stays the same."""
    other.name = function.name
    vars(function).update({name: vars(other)[name] for name in _OF_FUNCTION})


def alias(function: fem.Function) -> fem.Function:
    """Another Function that shares its values, and does not follow `rebind`."""
    other = fem.Function(function.function_space, function.x)
    rebind(other, function)
    return other


def frozen(space: fem.FunctionSpace) -> fem.FunctionSpace:
    """The space as it is now. The user's own may be lent to the next mesh."""
    return copy.copy(space)


def rename(mesh: meshes.Mesh, spaces: list[fem.FunctionSpace], symbol: ufl.Mesh) -> None:
    """From now on the symbol means this mesh, in all UFL that holds it."""
    meshes.Mesh.__init__(mesh, mesh._cpp_object, symbol)
    for space in spaces:
        space._ufl_domain = symbol


def new_symbol(mesh: meshes.Mesh) -> ufl.Mesh:
    return ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())


def compiled(item: Any) -> Any:
    """What DOLFINx's C++ knows the object by."""
    return getattr(item, "_cpp_object", item)


def wrapped(function: Any, mesh: meshes.Mesh) -> fem.Function:
    """A Function for one that only C++ holds, such as the value of a condition."""
    space = function.function_space
    element = basix.ufl.wrap_element(FiniteElement(space.element.basix_element))
    if shape := tuple(space.element.value_shape.tolist()) if space.dofmap.bs > 1 else ():
        element = basix.ufl.blocked_element(element, shape)
    wrapper = fem.Function(fem.FunctionSpace(mesh, element, space), la.Vector(function.x))
    wrapper._cpp_object = function
    return wrapper


def regions(form: fem.Form, mesh: meshes.Mesh) -> Iterator[tuple[Any, int, meshes.MeshTags]]:
    """The kind, the number and the entities of each tagged integral in a compiled form."""
    offsets, top = form.ufcx_form.form_integral_offsets, mesh.topology.dim
    for kind in fem.IntegralType:
        dim = {"cell": top, "vertex": 0, "ridge": top - 2}.get(kind.name, top - 1)
        for i, j in enumerate(range(offsets[kind.value], offsets[kind.value + 1])):
            if (tag := form.ufcx_form.form_integral_ids[j]) < 0:
                continue
            found = np.ravel(compiled(form).domains(kind, i))
            if dim < top:  # pairs of a cell and its entity
                mesh.topology.create_connectivity(top, dim)
                links = mesh.topology.connectivity(top, dim)
                found = links.array[links.offsets[found[::2]] + found[1::2]]
            yield kind, tag, meshes.meshtags(mesh, dim, np.unique(found).astype(np.int32), tag)


def form_on(
    form: fem.Form,
    mesh: meshes.Mesh,
    functions: list[fem.Function],
    tagged: list[tuple[Any, int, meshes.MeshTags]],
) -> None:
    """Give a compiled form another mesh, with its Functions and its `regions` there."""
    old, ffi = compiled(form), form.module.ffi
    domains: dict[Any, list[Any]] = {kind: [] for kind in old.integral_types}
    for kind, tag, tags in tagged:
        domains[kind] += fem.forms.get_integration_domains(kind, tags, [tag])
    kernels = [ffi.cast("uintptr_t", ffi.addressof(form.ufcx_form))]
    coefficients = [compiled(function) for function in functions]
    make: Callable[..., Any] = type(old)
    form._cpp_object = make(kernels, [], coefficients, old.constants, domains, [], compiled(mesh))
