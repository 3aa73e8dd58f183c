"""The Jacobian of all terms as a preconditioner. It may be stale, since the residual is not."""

import numpy as np

from ..galerkin.algebra import Matrix
from ..galerkin.jacobian import Jacobian, Variable
from ..galerkin.operators import DiscreteField
from ..galerkin.space import Space
from ..linear.assembled.borders import border, border_values
from ..linear.assembled.inverse import Inverse, Method, Need
from ..linear.assembled.system import System as Blocks
from ..linear.assembled.system import Terms, Unknown, pin
from ..linear.assembled.system import system as constant_part
from ..parallel import Array, Mask, reduce
from .constant import Setup, spans
from .system import Residual, System

# Derived: of its diagonal, which makes an Equilibrium field with a free motion regular. A wave a
# thousand cells long is still ten thousand times stiffer.
SHIFT = 1e-10
# Tuned: a node that a bound holds is so many times stiffer than its diagonal.
FIRM = 1e4

type Pair = tuple[int, int]


class Linearised:
    """The matrix A with the derivatives in place of Σ. Equilibrium fields are further unknowns.

    `methods` invert the matrix itself, and a Poisson problem.

    Attributes:
        held: the nodes that it takes for held by a bound, if there are bounds.
        firmness: the force per change that it gives to those.
    """

    def __init__(
        self, system: System, jacobian: Jacobian, setup: Setup, methods: tuple[Method, Method]
    ) -> None:
        assert setup.point is not None
        self.held = system.held(setup.point) if system.problem.bounds else None
        self.firmness = np.ones(system.problem.size * bool(system.problem.bounds))
        self._system, self.setup, self._side = system, setup, methods[1]
        self._fields = fields = system.problem.fields
        self._bounds = setup.held(system)
        self._operator = setup.operator._replace(bounds=tuple(self._bounds))
        every = range(len(fields))
        self._constant = constant_part(
            system.problem, every, self._operator, system.chemical, stabilized=False
        )
        unknowns = self._constant.unknowns
        self._mu = {u.field_index: a for a, u in enumerate(unknowns) if u.kind == "mu"}
        self._matrix = matrix = self._assembled(jacobian)
        self._inverse = Inverse(methods[0])
        self._inverse.setup(matrix, border(fields, matrix, self._operator, self._poisson))

    def correct(self, residual: Residual, rough: bool = False) -> Array:
        system, parts, y = self._system, self._matrix.parts, residual.inside
        fields, tau, mu = self._fields, self._operator.tau, y[system.mu]
        force, lag = self._nodal_load(residual.force), y[system.nodal] / residual.frame.tau
        supply = np.zeros(len(lag)) if residual.supply is None else residual.supply
        plain = [i for i in system.supplied if _needs_rate(fields[i])]
        lag -= system.decode(system.rates(supply, plain)) if plain else 0
        rhs, gains = np.zeros(parts[-1].stop), []
        for i, field in enumerate(fields):
            part, factor = field.part, self._operator.kinetics(i, field)
            inertia = (field.space.mass if field.conserved else field.kinetics[1]).matrix
            unmoved = _times(inertia, lag[part])
            if i not in plain:
                unmoved -= supply[part] / (factor if field.divided else 1)
            given = 0.0 if i in plain else supply[part].sum() / (factor if field.divided else 1)
            gains += border_values(field, tau * float(given - field.space.weights @ lag[part]))
            rhs[parts[i]] = -force[part]
            if i in system.chemical:
                rhs[parts[i]] += _times(field.space.mass.matrix, mu[part])
            elif field.conserved:  # a uniform force only shifts μ, and its round-off moves mass
                total = reduce(system.comm, [force[part].sum()])[0]
                rhs[parts[i]] += total / field.space.volume * field.space.weights
            if i in self._mu:
                rhs[parts[self._mu[i]]] = tau * unmoved - self._relaxation(i, mu)
            else:
                rhs[parts[i]] -= factor * unmoved
        solution, correction = self._solve(rhs[None], np.array([gains]))[0], np.zeros(system.size)
        correction[system.nodal] = solution[system.nodal]
        correction[system.encoded] = system.encode(solution[system.nodal])
        for i in system.chemical:
            field, change = fields[i], solution[parts[self._mu[i]]]
            if field.volume_preserving:  # μ includes the multiplier
                space, part = field.space, field.part
                lacking = force[part].sum() - space.weights @ (mu[part] + change)
                change += reduce(system.comm, [lacking])[0] / space.volume
            correction[system.mu][field.part] = change
        return correction

    def respond(self, residual: Residual) -> Array:
        system, loads = self._system, residual.loads
        rhs, rows = (np.zeros((len(loads), n)) for n in (self._matrix.parts[-1].stop, system.size))
        rhs[:, system.nodal] = -loads
        for row, d in zip(rows, self._solve(rhs, 0.0)[:, system.nodal], strict=True):
            row[system.nodal], row[system.encoded] = d, system.encode(d)
        return rows

    def _solve(self, rhs: Array, constraints: Array | float) -> Array:
        out = np.empty_like(rhs)
        self._inverse.solve(rhs, out, constraints)
        return out

    def _nodal_load(self, load: Array) -> Array:
        """In modes M is the identity, so a load is M times the field with the same amplitudes."""
        if self._system.solver.nodal:
            return load
        values = self._system.decode(load)
        return np.concatenate([_times(f.space.mass.matrix, values[f.part]) for f in self._fields])

    def _relaxation(self, i: int, mu: Array) -> Array | float:
        """−τḠμ in field i. That is zero where the iterate holds no μ."""
        total: Array | float = 0.0
        for j in self._system.chemical:
            field, own = self._fields[j], mu[self._fields[j].part]
            for weight, matrix in self._constant.terms.get((self._mu[i], self._mu[j]), ()):
                if weight and (field.volume_preserving or field.conserved):
                    mass = reduce(field.space.comm, [field.space.weights @ own])[0]
                    own = own - mass / field.space.volume
                total = total + (weight * _times(matrix, own) if weight else 0.0)
        return total

    def _assembled(self, jacobian: Jacobian) -> Blocks:
        assert self.setup.point is not None
        problem, tau, fields = self._system.problem, self._operator.tau, self._fields
        unknowns, terms = [*self._constant.unknowns], dict(self._constant.terms)
        places = {Variable(kind, i): i for kind in ("d", "rate") for i in range(len(fields))}
        places |= {Variable("mu", i): a for i, a in self._mu.items()}
        if problem.stationary:
            equilibria = problem.stationary.unknowns.nodal
            for n, place in enumerate(equilibria.placed(0)):
                places[Variable("u", n)] = len(unknowns)
                unknowns.append(Unknown("u", 0, place.space, ~equilibria.free[place.part]))
        symmetric = jacobian.symmetric
        for i, a in self._mu.items():
            field, mass = fields[i], fields[i].space.mass
            symmetric &= field.conserved or field.kinetics[1] is mass
            if field.split and not field.conserved:  # G replaces Ḡ, but not on Dirichlet nodes
                held = 1 - self._constant.free[i]
                terms[a, a] = [(-tau * self._bounds[i], _rows(mass.matrix, held))]
                symmetric &= field.fixed is None or field.space.lumped

        for (row, column), matrix in jacobian.at(self.setup.point).items():
            a, weight = places.get(row, row.number), 1 / tau if column.kind == "rate" else 1.0
            if row.kind == "mu":
                field = fields[row.number]
                factor = self._operator.kinetics(row.number, field)
                weight *= tau if row in places else -factor
                weight *= 1 / factor if field.divided else _mean_friction(field)
                if field.split and not field.conserved and field.fixed is not None:
                    matrix = _rows(matrix, self._constant.free[row.number])
            added = [(weight, matrix)]
            if row == column and row.kind == "u":
                unit = unknowns[a].space.mass.matrix
                added.append((SHIFT * matrix.trace / unit.trace, unit))
            terms[a, places[column]] = [*terms.get((a, places[column]), []), *added]
        penalties = {} if self.held is None else self._penalties(terms, self.held)
        for pair, matrix in penalties.items():
            terms[pair] = [*terms.get(pair, []), (1.0, matrix)]
        return Blocks(unknowns, terms, symmetric, [*penalties.values()])

    def _penalties(self, terms: dict[Pair, Terms], held: Mask) -> dict[Pair, Matrix]:
        """On all that the bounds forbid."""
        system, bounds = self._system, self._system.problem.bounds
        largest = spans(system, self.setup.operator)[1]
        for i in bounds.fields:
            part = self._fields[i].part
            diagonal = sum(
                w * matrix.mat.getDiagonal().array for w, matrix in terms.get((i, i), ())
            )
            self.firmness[part] = FIRM * (largest[i] + np.abs(diagonal) / bounds.weights[part])
        for parts in ([self._fields[i].part for i in group] for group in bounds.simplices):
            common = np.max([self.firmness[part] for part in parts], axis=0)
            for part in parts:
                self.firmness[part] = common
        loads, fields = self.firmness * bounds.weights, self._fields
        return {
            (i, j): _diagonal(fields[i].space, share * loads[fields[i].part])
            for i, j, share in bounds.normals(held)
        }

    def _poisson(self, field: DiscreteField) -> Array:
        space, inverse = field.space, Inverse(self._side)
        terms = {(0, 0): [(1.0, space.stiffness.matrix)]}
        inverse.setup(Blocks([Unknown("d", 0, space, pin(space))], terms))
        psi = np.empty((1, space.size))
        inverse.solve(np.array([space.weights]), psi, need=Need.FULL)
        return np.asarray(psi[0])


def _needs_rate(field: DiscreteField) -> bool:
    """Whether the load does not enter the field's equation as it is, nor by a plain factor."""
    return not (field.conserved or field.kinetics[1] is field.space.mass)


def _mean_friction(field: DiscreteField) -> float:
    if not _needs_rate(field):
        return 1.0
    return field.kinetics[1].matrix.trace / field.space.mass.matrix.trace


def _times(matrix: Matrix, x: Array) -> Array:
    return matrix.apply(x, np.empty(len(x)))


def _diagonal(space: Space, entries: Array) -> Matrix:
    """With the pattern of the mass matrix."""
    mat = space.mass.matrix.mat.duplicate()
    diagonal = mat.createVecLeft()
    diagonal.array[:] = entries
    mat.setDiagonal(diagonal)
    return Matrix(mat)


def _rows(matrix: Matrix, factors: Array) -> Matrix:
    """The matrix with each row multiplied by its factor."""
    mat = matrix.mat.copy()
    left = mat.createVecLeft()
    left.array[:] = factors
    mat.diagonalScale(left, None)
    return Matrix(mat)
