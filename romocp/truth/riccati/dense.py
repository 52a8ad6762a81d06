"""Riccati equations in a space so small that the matrices are dense: the whole space, or a projection."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from romocp.arrays import Array
from romocp.errors import ConvergenceError
from romocp.kernel.riccati import Equation, Flow, size
from romocp.truth.riccati.system import Regulator, Riccati, Schedule

_INTERPOLATION_ERROR = 1e-5
_MOST_TIMES = 20_000


@dataclass(frozen=True, eq=False)
class Projection:
    """X = V Y V' for the `vectors` V, where Y solves the `equation` in the state V'E x."""

    system: Regulator
    vectors: Array
    equation: Equation
    final: Array

    @staticmethod
    def of(system: Regulator, test: Array, trial: Array) -> "Projection":
        """States are sought among the `trial` vectors. The `test` vectors must span `system.final`."""
        mass = linalg.lu_factor((system.mass.T @ test).T @ trial)
        dynamics = linalg.lu_solve(mass, trial.T @ (system.dynamics.T @ test), trans=1).T
        seen, last = (
            linalg.lu_solve(mass, trial.T @ factor, trans=1)
            for factor in (system.observed, system.mass.T @ system.final)
        )
        pushes = test.T @ system.pushes
        return Projection(system, test, Equation(dynamics, pushes @ pushes.T, seen @ seen.T), last @ last.T)

    @cached_property
    def levers(self) -> Array:
        return self.vectors.T @ self.system.levers

    def before_end(self, duration: float) -> Array:
        """Y at this time to go."""
        with np.errstate(all="ignore"):
            return self.equation.after(duration, self.final)

    def schedule(self) -> Schedule:
        """On a grid that is bisected until cubic interpolation is accurate."""
        horizon = self.system.horizon or 0.0
        depth = max(self.equation.halvings(horizon), 4)
        flows = list(self.equation.flows(horizon, depth))[: depth - 2]
        samples, value = [self._sample(0.0, self.final)], self.final
        scale = float(size(self.before_end(horizon) @ self.levers))
        pieces = 2 ** (depth - len(flows) + 1)
        for piece in range(pieces):
            end = self._sample(horizon * (piece + 1) / pieces, flows[-1](value))
            for sample in self._between(samples[-1], end, flows[:-1], scale):
                samples.append(replace(sample, value=None))
                if len(samples) > _MOST_TIMES:
                    raise ConvergenceError(
                        f"The gain oscillates too fast to tabulate at {_MOST_TIMES} times. Shorten [lqr] horizon."
                    )
            samples.append(end)
            value = end.value
        times = np.maximum(horizon - np.array([sample.to_go for sample in samples[::-1]]), 0.0)
        return Schedule(times, self.vectors, np.array([sample.gain for sample in samples[::-1]]))

    def _sample(self, to_go: float, value: Array) -> "_Sample":
        return _Sample(to_go, value, value @ self.levers, self.equation.slope(value) @ self.levers)

    def _between(
        self, start: "_Sample", end: "_Sample", flows: list[Flow], scale: float
    ) -> Iterator["_Sample"]:
        width = end.to_go - start.to_go
        if not flows or width < 1e-12 * (self.system.horizon or 0.0):
            return
        middle = self._sample(start.to_go + width / 2, flows[-1](start.value))
        guess = (start.gain + end.gain) / 2 + (start.slope - end.slope) * width / 8
        rough = size(guess - middle.gain) > _INTERPOLATION_ERROR * max(scale, float(size(middle.gain)))
        yield from self._between(start, middle, flows[:-1] if rough else [], scale)
        yield middle
        yield from self._between(middle, end, flows[:-1] if rough else [], scale)


@dataclass(frozen=True, eq=False)
class _Sample:
    to_go: float
    value: Any
    gain: Array
    slope: Array


def solve_densely(system: Regulator, tolerance: float) -> Riccati:
    """By doubling, in coordinates that balance the system."""
    mass = system.mass.toarray()
    scale = linalg.matrix_balance(np.linalg.solve(mass, system.dynamics.toarray()), permute=False)[
        1
    ].diagonal()
    whole = Projection.of(system, np.linalg.inv(mass * scale).T, np.diag(scale))
    if system.horizon is not None:
        value = whole.before_end(system.horizon)
        if not np.isfinite(value).all():
            raise overflow()
        return Riccati(
            whole.vectors, value, "direct", whole.equation.halvings(system.horizon), 0.0, whole.schedule
        )
    equation, value, doublings = whole.equation, None, 0
    with np.errstate(all="ignore"):
        for _ in range(3):  # each pass corrects the one before
            value, count = equation.steady(0.0137 * (equation.rate or 1.0), 1e-16, value)
            doublings += count
            terms = size(equation.cost) + 1e-4 * size(
                abs(value) @ abs(equation.dynamics - equation.reach @ value)
            )
            residual = float(size(equation.slope(value)) / (terms or 1.0))
            if not residual > tolerance:
                break
    if not residual <= max(tolerance, 1e-7):
        raise ConvergenceError(
            f"The dense Riccati solver stopped at the residual {residual:.2g}; the tolerance is {tolerance:g}. "
            "A has modes that do not decay and that B barely reaches. Add an actuator, or set a finite [lqr] horizon."
        )
    return Riccati(whole.vectors, value, "direct", doublings, residual)


def overflow() -> ConvergenceError:
    return ConvergenceError(
        "The optimal cost overflows: A has a growing mode that B does not reach. "
        "Add an actuator, or shorten [lqr] horizon."
    )
