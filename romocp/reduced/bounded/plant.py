"""A batch of reduced systems whose control keeps all its unknowns, as the active-set methods see it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from romocp.arrays import Array
from romocp.constrained.box import Mass
from romocp.constrained.plant import Face
from romocp.constrained.sweeps import by_sweeps
from romocp.kernel.chain import inverses, times
from romocp.kernel.lapack import solve_stack
from romocp.kernel.terms import Terms
from romocp.reduced.transient.grid import Grid
from romocp.reduced.transient.system import Dynamics, fall, rise

_MOST_SWEEPS = 40


@dataclass(eq=False)
class Gram:
    """For each step of each sample, the sum of weight x row' row over some of the rows.

    From one Newton step to the next few weights change, and only those rows are visited.
    """

    rows: Array
    weights: Array
    """Samples x steps x rows."""
    sums: Array

    @staticmethod
    def empty(rows: Array, samples: int, steps: int) -> "Gram":
        size = rows.shape[1]
        return Gram(rows, np.zeros((samples, steps, len(rows))), np.zeros((samples, steps, size, size)))

    def at(self, weights: Array) -> Array:
        changed = weights != self.weights
        for index in zip(*np.nonzero(changed.any(axis=2)), strict=True):
            used, wanted = changed[index].nonzero()[0], weights[index]
            change = wanted[used] - self.weights[index][used]
            if 2 * len(used) >= np.count_nonzero(wanted):
                used = wanted.nonzero()[0]
                self.sums[index], change = 0.0, wanted[used]
            rows = self.rows[used]
            self.sums[index] += (rows.T * change) @ rows
        self.weights = weights
        return self.sums


@dataclass(eq=False)
class ReducedPlant:
    """A `Plant`. Of `dynamics` it ignores the coupling and the input."""

    dynamics: Dynamics
    target: Array
    source: Array
    inputs: list[tuple[Array | None, Array]]
    """B' as a sum of weights (None for 1) times blocks of controls x basis."""
    mass: Mass
    responses: Gram | None = None
    """Its rows are Q^-1 B'. None for actuators, where they are B' itself."""
    nodal: Gram | None = None
    """Its rows are the basis at the nodes, for bounds on the state."""
    stationary: bool = False
    floats: bool = False
    _too_small: float = 0.0

    def observe(self, state: Array) -> Array:
        dynamics = self.dynamics
        observed = times(dynamics.observation, dynamics.observed(state))
        return observed if dynamics.curvature is None else observed + times(dynamics.curvature, state)

    def pull(self, adjoint: Array) -> Array:
        first, *rest = (product(adjoint if w is None else w * adjoint, block.T) for w, block in self.inputs)
        return sum(rest, first)

    def push(self, control: Array) -> Array:
        first, *rest = (product(control, block) * (1.0 if w is None else w) for w, block in self.inputs)
        return sum(rest, first)

    def nodes(self, state: Array) -> Array:
        assert self.nodal is not None
        return product(state, self.nodal.rows.T)

    def gather(self, forces: Array) -> Array:
        assert self.nodal is not None
        return product(forces, self.nodal.rows)

    def residuals(self, state: Array, adjoint: Array) -> tuple[Array, Array]:
        operator, inertia = self.dynamics.operator, self.dynamics.inertia
        target = self.target - self.observe(state) - times(operator.mT, adjoint)
        source = self.source - times(operator, state)
        if self.stationary:
            return target, source
        return target - times(inertia, fall(adjoint)), source - times(inertia, rise(state))

    def correct(self, face: Face, target: Array, source: Array) -> tuple[Array, Array]:
        if not source.size:
            return target, source
        beta, dynamics = face.regularization, self.dynamics
        if not self.stationary and face.stiffness is None and beta.min() > self._too_small:
            sweeps = self._forward, self._backward
            if found := by_sweeps(self, self.mass, sweeps, face, (target, source), _MOST_SWEEPS):
                return found
            self._too_small = beta.min()
        coupling, curvature = self._coupling(face.free) / beta[..., None], dynamics.curvature
        if face.stiffness is not None and self.nodal is not None:
            curvature = self.nodal.at(face.stiffness) + (0.0 if curvature is None else curvature)
        if not self.stationary:
            whole = replace(dynamics, coupling=coupling, curvature=curvature, input=dynamics.input[..., :0])
            return whole.solve(target, source)[0][:2]
        state, adjoint = np.zeros_like(source), np.zeros_like(source)
        wanted = slice(None) if face.wanted.all() else face.wanted.ravel()
        blocks = dynamics.operator[wanted], coupling[wanted]
        if curvature is None and not self.floats:
            found = _eliminated(
                *blocks, *(a[wanted] for a in (self._inverse, self._reaction, target, source))
            )
        else:
            observation = dynamics.observation + (0.0 if curvature is None else curvature)
            found = _saddle(*blocks, observation[wanted], target[wanted], source[wanted])
        state[wanted], adjoint[wanted] = found
        return state, adjoint

    def _coupling(self, free: Array) -> Array:
        """B Q^-1 B' on the free controls. A consistent Q is lumped, which costs further Newton steps."""
        if self.responses is not None:
            return self.responses.at(free * self.mass.lumped)
        rows = sum(block if w is None else w[..., None] * block for w, block in self.inputs)
        return (rows * free[..., None]).mT @ rows

    @cached_property
    def _inverse(self) -> Array:
        dynamics = self.dynamics
        return inverses(dynamics.operator if self.stationary else dynamics.operator + dynamics.inertia)

    @cached_property
    def _reaction(self) -> Array:
        return self._inverse.mT @ self.dynamics.observation

    @cached_property
    def _transfers(self) -> tuple[Array, Array]:
        inertia = self.dynamics.inertia
        return self._inverse @ inertia, self._inverse.mT @ inertia

    def _forward(self, loads: Array) -> Array:
        return _march(self._transfers[0], times(self._inverse, loads))

    def _backward(self, loads: Array) -> Array:
        return _march(self._transfers[1][:, ::-1], times(self._inverse.mT, loads)[:, ::-1])[:, ::-1]


def weighted_blocks(grid: Grid, terms: Terms) -> list[tuple[Array | None, Array]]:
    """As `ReducedPlant.inputs` has them."""
    return [
        (grid.unflat(grid.weights[row])[..., None] if row else None, block)
        for index, (row, block) in enumerate(zip(terms.rows, terms.blocks, strict=True))
        if index == 0 or block.any()
    ]


def product(vectors: Array, matrix: Array) -> Array:
    """For all steps of all samples in one call."""
    samples, steps, size = vectors.shape
    return (vectors.reshape(samples * steps, size) @ matrix).reshape(samples, steps, matrix.shape[1])


def _march(transfers: Array, values: Array) -> Array:
    for step in range(1, values.shape[1]):
        values[:, step] += (transfers[:, step % transfers.shape[1]] @ values[:, step - 1, :, None])[..., 0]
    return values


def _eliminated(
    operator: Array, coupling: Array, inverse: Array, reaction: Array, target: Array, source: Array
) -> tuple[Array, Array]:
    """Without the adjoint: (A + G A^-T M) y = s + G A^-T r."""
    unforced = times(inverse.mT, target)
    state = _solve(operator + coupling @ reaction, source + times(coupling, unforced))
    return state, unforced - times(reaction, state)


def _saddle(
    operator: Array, coupling: Array, observation: Array, target: Array, source: Array
) -> tuple[Array, Array]:
    """With the adjoint in the unit that balances M and G."""
    seen, driven = (abs(block).max(axis=(2, 3), keepdims=True) for block in (observation, coupling))
    unit = np.sqrt(np.where((seen > 0) & (driven > 0), seen / driven, 1.0))
    matrix = np.block([[observation / unit, operator.mT], [operator, -unit * coupling]])
    state, adjoint = np.split(
        _solve(matrix, np.concatenate([target / unit[:, 0], source], axis=2)), 2, axis=2
    )
    return state, adjoint * unit[:, 0]


def _solve(matrices: Array, loads: Array) -> Array:
    try:
        return np.linalg.solve(matrices[:, 0], loads.mT).mT
    except np.linalg.LinAlgError:
        return solve_stack(matrices[:, 0], loads.mT).mT
