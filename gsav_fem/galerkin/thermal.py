"""Random loads whose covariance is the mobility's matrix."""

import zlib

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from numpy.typing import NDArray
from scipy.special import ndtri

from ..flow.expressions import owned_cells, terminals, varies
from ..flow.functions import hashed, mix
from ..flow.jit import compile_form
from ..flow.mobility import Mobility
from ..parallel import Array, reduce
from . import forms
from .explicit import Scope
from .gauges import cholesky
from .mobilities import Mobilities, Remainder, entries, rule
from .potentials.quadrature import points_and_weights

type Bits = NDArray[np.uint64]


class Thermal:
    """The noise of all fields. Methods are collective.

    A number depends on the seed, the field, the place and the time, and so on no partition.

    Attributes:
        kT: of each field.
        noisy: the fields that have noise.
        drifting: those whose mobility depends on the solution.
    """

    def __init__(self, scope: Scope, mobilities: Mobilities) -> None:
        flow, self._fields, _ = scope
        self.kT = np.array([d.noise.kT if d.noise else 0.0 for d in flow.dynamics])
        self.noisy: list[int] = np.flatnonzero(self.kT).tolist()
        self.drifting: list[int] = []
        self._baths, self._nodes = [], {}
        for mobility in flow.mobilities:
            indices = flow.indices(mobility)
            noise = flow.dynamics[indices[0]].noise
            if noise is None or not noise.kT:
                continue
            remainder = next((p for p in mobilities.parts if p.mobility is mobility), None)
            self._baths.append(_Bath(mobility, indices, noise.seed, remainder, scope))
            for i in indices if flow.is_reactive(mobility.value) else ():
                self.drifting.append(i)
                space = self._fields[i].space
                points = space.V.tabulate_dof_coordinates()[space.nodes]
                # Copies across a seam are one node, and ranks may differ on which stands for it.
                for period in flow.translations:
                    along = points @ period / (period @ period)
                    points = points - np.outer(np.floor(along + 1 / np.e), period)
                self._nodes[i] = _salted(hashed(points, flow.mesh, noise.seed), f"node {i}")

    def __bool__(self) -> bool:
        return bool(self.noisy)

    def load(self, x: Array, t: float, dt: float) -> Array:
        """The load over the step from t, with the covariance 2 kT G(x) / δt. The time is set."""
        out = np.zeros(len(x))
        for bath in self._baths:
            bath.load(x, _moment(t), out)
        for field, kT in zip(self._fields, self.kT, strict=True):
            out[field.part] *= np.sqrt(2 * kT / dt)
        return out

    def signs(self, t: float) -> Array:
        """±1 at the free nodes of the drifting fields, for the step from t."""
        out = np.zeros(self._fields[-1].part.stop)
        for i, bits in self._nodes.items():
            field = self._fields[i]
            free = 1 if field.fixed is None else ~field.fixed
            out[field.part] = free * (2.0 * (_salted(bits, _moment(t)) >> 63) - 1)
        return out


class _Bath:
    """√m times a normal number at each quadrature point, in weak form."""

    def __init__(
        self,
        mobility: Mobility,
        indices: list[int],
        seed: int,
        remainder: Remainder | None,
        scope: Scope,
    ) -> None:
        flow, fields, self._stationary = scope
        self._fields, self._remainder = [fields[i] for i in indices], remainder
        field, mesh = max(self._fields, key=lambda field: field.space.element.degree), flow.mesh
        metadata = rule(field, uniform=not varies(mobility.value))
        metadata.setdefault("quadrature_rule", "default")
        while (rule_ := points_and_weights(metadata, mesh.basix_cell()))[1].min() <= 0:
            metadata["quadrature_degree"] += 1
        points, weights = rule_
        count = len(indices) * (mesh.geometry.dim if field.conserved else 1)
        element = basix.ufl.quadrature_element(
            mesh.basix_cell(), (count,), points=points, weights=weights
        )
        self._z = z = fem.Function(fem.functionspace(mesh, element))
        dx, cells = ufl.dx(domain=mesh), owned_cells(mesh)
        nodes = z.function_space.dofmap.list[cells]
        self._places = (count * nodes[:, :, None] + np.arange(count)).ravel()
        ones = ufl.as_vector([1.0] * count)
        volumes = compile_form(ufl.dot(ones, ufl.TestFunction(z.function_space)) * dx)
        self._scales = fem.assemble_vector(volumes).array[self._places] ** -0.5
        centres = meshes.compute_midpoints(mesh, mesh.topology.dim, cells)
        bits = _salted(hashed(centres, mesh, seed), f"cell {indices[0]}")
        self._bits = mix(bits[:, None] ^ np.arange(len(weights) * count, dtype=np.uint64)).ravel()

        found = terminals(mobility.value)
        read = [f for f in [*flow.fields, *flow.equilibrium_fields] if f in found]
        self._copies = {f: fem.Function(f.function_space) for f in read}
        pairs = zip(flow.fields, fields, strict=True)
        self._read = [(field, self._copies[f]) for f, field in pairs if f in found]
        weight = field.space.weight_for(nodal=not field.conserved)
        matrix = [[m * (1 if weight is None else weight) for m in row] for row in entries(mobility)]
        tests = [ufl.TestFunction(each.space.V) for each in self._fields]
        loads = forms.noise(cholesky(matrix)[0], z, tests, field.conserved, dx)
        self._forms = [
            None if load.empty() else compile_form(ufl.replace(load, self._copies))
            for load in loads
        ]

    def load(self, x: Array, moment: str, out: Array) -> None:
        uniform = ((_salted(self._bits, moment) >> 12) + 0.5) * 2.0**-52
        self._z.x.array[self._places] = ndtri(uniform) * self._scales
        for field, function in self._read:
            field.space.expand(x[field.part], function.x.array)
        if self._stationary and len(self._copies) > len(self._read):
            self._stationary.write(x, self._copies)
        for field, form in zip(self._fields, self._forms, strict=True):
            out[field.part] = load = 0 if form is None else field.space.assemble(form)
            if field.volume_preserving:
                masses = field.space.weights
                if self._remainder:
                    self._remainder.read(x)
                    masses = self._remainder.masses()
                net, total = reduce(field.space.comm, [np.sum(load), masses.sum()])
                out[field.part] -= net / total * masses if total > 0 else 0


def _moment(t: float) -> str:
    """A time, without the round-off that depends on how it was reached."""
    return f"{t + 0.0:.11e}"


def _salted(bits: Bits, text: str) -> Bits:
    data = text.encode()
    return mix(bits ^ mix(np.array([zlib.crc32(data) << 32 | zlib.adler32(data)], np.uint64)))
