"""The direct solver: the smallest factorisation that the structure allows, then iterative refinement.

In the docstrings A is the operator, M the observation, B the input, Q the control mass, b the
regularization and G = B Q^-1 B' / b.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from romocp.arrays import Array, Sparse
from romocp.errors import ConvergenceError
from romocp.truth.positive import diagonal_lu
from romocp.truth.system import OptimalitySystem, Optimum

Triple = tuple[Array, Array, Array]
Inverse = Callable[[Array, Array, Array], Triple]
"""From the right-hand sides of the three rows to state, control and adjoint."""

_MOST_STEPS = 30
_SETTLED = 1e-6


def solve_directly(system: OptimalitySystem, tolerance: float) -> Optimum:
    """Try the structured factorisation, and a fully pivoted one if refinement does not settle with it.

    The residual is the backward error: the largest change to an entry of the system, relative to its
    row, for which the result is exact.
    """
    residual = np.inf
    for factor in dict.fromkeys([structured_factorisation(system), _pivoted]):
        try:
            with np.errstate(all="ignore"):
                optimum, change = _refined(system, factor(system))
        except (RuntimeError, np.linalg.LinAlgError):  # a zero pivot
            continue
        if optimum.residual <= tolerance and change <= _SETTLED:
            return optimum
        residual = min(residual, max(optimum.residual, change if change > _SETTLED else 0.0))
    if residual <= 1e-13:
        raise ConvergenceError(
            f"The direct solver reached a residual of {residual:.1e}, the limit of rounding, "
            f"but not {tolerance:g}. Raise the tolerance."
        )
    raise ConvergenceError(
        "The direct solver failed: the optimality system is singular to working precision. Check that each "
        "connected part of the mesh has a Dirichlet or Robin condition or a reaction, or else is both "
        "controlled and observed, and that the contrast is below 1e13."
    )


def structured_factorisation(system: OptimalitySystem) -> Callable[[OptimalitySystem], Inverse]:
    if system.controls == "actuators":
        return _condensed
    if system.coupling is None:
        return _pivoted
    return partial(_without_control, factor=_complex if system.matched and system.symmetric else _paired)


def balance(system: OptimalitySystem) -> float:
    """The unit t of the adjoint in which M / t and t G have the same size."""
    coupling = (system.input**2) @ (1 / system.control_mass.diagonal())
    sizes = system.observation.diagonal().max(), coupling.max() / system.regularization
    if system.matched:
        return float(np.sqrt(system.regularization))
    return float(np.sqrt(sizes[0] / sizes[1])) if min(sizes) > 0 else 1.0


def _refined(system: OptimalitySystem, inverse: Inverse) -> tuple[Optimum, float]:
    """The solution, and the relative size of the last correction."""
    unit = balance(system)
    state, control, adjoint = inverse(system.target, np.zeros(system.input.shape[1]), system.source)
    change, steps = np.inf, 0
    while steps < _MOST_STEPS:
        steps += 1
        corrections = inverse(*system.residuals(state, control, adjoint))
        state, control, adjoint = state + corrections[0], control + corrections[1], adjoint + corrections[2]
        size = max(abs(state).max(), abs(adjoint).max() / unit, 1e-300)
        before, change = change, max(abs(corrections[0]).max(), abs(corrections[2]).max() / unit) / size
        if not 1e-13 < change < 0.7 * before:
            break
    level = np.full(len(state), 1e-8 * size)  # keeps rows in which everything vanishes from counting
    y, u, p = abs(state) + level, abs(control), abs(adjoint) + unit * level
    scales = (
        abs(system.target) + abs(system.observation) @ y + abs(system.operator).T @ p,
        abs(system.input).T @ p + system.regularization * (abs(system.control_mass) @ u),
        abs(system.source) + abs(system.operator) @ y + abs(system.input) @ u,
    )
    residuals = system.residuals(state, control, adjoint)
    backward = np.max([np.max(abs(r) / (s + 1e-300)) for r, s in zip(residuals, scales, strict=True)])
    return Optimum(state, adjoint, control, "direct", steps, float(backward)), float(change)


Pair = Callable[[Array, Array], tuple[Array, Array]]


def _without_control(system: OptimalitySystem, factor: Callable[[Sparse, Sparse, Sparse], Pair]) -> Inverse:
    """Eliminate the control, whose row then holds exactly, and balance the other two."""
    unit, beta = balance(system), system.regularization
    solve = factor(system.operator, system.observation / unit, system.coupling * (unit / beta))  # type: ignore[operator]

    def inverse(target: Array, _: Array, source: Array) -> Triple:
        state, adjoint = solve(target / unit, source)
        return state, (system.response @ adjoint) * (unit / beta), adjoint * unit

    return inverse


def _complex(operator: Sparse, observation: Sparse, _: Sparse) -> Pair:
    """For A = A' and G = M: (A + iM)(y + ip) = f + iz. Both parts are semidefinite, so no pivoting."""
    factors = diagonal_lu(operator + 1j * observation)

    def solve(target: Array, source: Array) -> tuple[Array, Array]:
        both = factors.solve(source + 1j * target)
        return both.real, both.imag

    return solve


def _paired(operator: Sparse, observation: Sparse, coupling: Sparse) -> Pair:
    """The sum and the difference of the two rows, whose diagonals A + M and A' + G make good pivots."""
    blocks = [
        [operator + observation, operator.T - coupling],
        [observation - operator, operator.T + coupling],
    ]
    factors = diagonal_lu(sparse.block_array(blocks), threshold=1e-4)

    def solve(target: Array, source: Array) -> tuple[Array, Array]:
        state, adjoint = np.split(factors.solve(np.concatenate([target + source, target - source])), 2)
        return state, adjoint

    return solve


def _condensed(system: OptimalitySystem) -> Inverse:
    """For a few actuators: factor A alone, and solve a small dense system for their amplitudes.

    A may be singular, so each connected part is tied down at one node by a spring. The springs' forces
    join the unknowns, with the constraint that they cancel the springs.
    """
    operator, count = system.operator, system.input.shape[1]
    nodes = np.unique(connected_components(operator, directed=False)[1], return_index=True)[1]
    springs = abs(operator.diagonal()[nodes])
    factors = diagonal_lu(operator + sparse.csr_array((springs, (nodes, nodes)), shape=operator.shape), 1e-3)
    forces = sparse.csr_array(
        (springs, (nodes, np.arange(len(nodes)))), shape=(operator.shape[0], len(nodes))
    )
    responses = factors.solve(sparse.hstack([system.input, forces]).toarray())
    hessian = responses.T @ (system.observation @ responses)
    hessian[:count, :count] += system.regularization * system.control_mass.toarray()
    constraints = np.eye(len(nodes), len(hessian), count) - responses[nodes]
    scale = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    scale = np.concatenate([scale, 1 / abs(constraints * scale).max(axis=1)])
    small = np.block([[hessian, constraints.T], [constraints, np.zeros((len(nodes), len(nodes)))]])
    small *= np.outer(scale, scale)

    def inverse(target: Array, penalty: Array, source: Array) -> Triple:
        unforced = factors.solve(source)
        loads = np.concatenate([responses.T @ (target - system.observation @ unforced), unforced[nodes]])
        loads[:count] += penalty
        amplitudes, multipliers = np.split(scale * np.linalg.solve(small, scale * loads), [len(hessian)])
        state = unforced + responses @ amplitudes
        loads = target - system.observation @ state
        loads[nodes] += multipliers
        return state, amplitudes[:count], factors.solve(loads, "T")

    return inverse


def _pivoted(system: OptimalitySystem) -> Inverse:
    """All three rows, equilibrated, with partial pivoting."""
    unit, penalty = balance(system), system.regularization * system.control_mass
    matrix = sparse.block_array(
        [
            [system.observation, None, system.operator.T],
            [None, penalty, -system.input.T],
            [system.operator, -system.input, None],
        ]
    )
    size = system.observation.diagonal() + unit * abs(system.operator).sum(axis=1)
    scale = np.concatenate([size, penalty.diagonal(), size / unit**2]) ** -0.5
    factors = splu(sparse.csc_array(matrix * scale * scale[:, None]))

    def inverse(*loads: Array) -> Triple:
        state, control, adjoint = np.split(
            scale * factors.solve(scale * np.concatenate(loads)), [len(size), -len(size)]
        )
        return state, control, adjoint

    return inverse
