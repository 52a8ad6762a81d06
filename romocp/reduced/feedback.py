"""The reduced regulator: a small dense Riccati equation for each sample, and estimates from its residual.

X is V Y V', and Y solves the equation of the projected system in the state z = V'E x. The errors of gain and
cost are the Riccati residual integrated along the closed loop's trajectories from B and from the initial
state. The estimate takes that residual at a few Laplace transforms of them, in a sketched dual norm.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from romocp.arrays import Array, Batched
from romocp.kernel.lapack import chunks
from romocp.kernel.riccati import Equation, size, solve
from romocp.kernel.terms import Terms
from romocp.meshes.canvas import Canvas
from romocp.reduced.interface import Batch
from romocp.reduced.weights import Weights, bound_columns

_ONE_LEVEL = 40
_NEWTON_STEPS = 5
_ROUGH = 1e-3
_QUADRATIC = 20  # Newton's constant; slow modes of the closed loop make it large


@dataclass(frozen=True, eq=False)
class Estimator:
    """With T the sketch: T'E'V, T'A'V and T'C'."""

    mass: Terms
    dynamics: Terms
    outputs: Terms
    poles: Array
    """Where the trajectories' transforms are taken. The first is the closed loop's slowest rate."""
    anchors: Array
    """Samples x weights: where the estimates were measured against the truth."""
    factors: Array
    """Samples x 2: from the residuals to the estimates for the gain and the cost."""

    def factors_at(self, weights: Array) -> Array:
        """The largest of the anchors' factors, 2 x samples, in which far anchors count for less.

        The sketch is one norm for all samples, so over a range of decades its fit drifts. An anchor is
        discounted by the root of how much more its weights differ, as a ratio, than the nearest one's.
        """
        rows = (self.anchors > 0).all(axis=0)
        ratios = np.log(np.maximum(weights[:, None, rows] / self.anchors[:, rows], 1e-300))
        distances = abs(ratios).max(axis=-1, initial=0.0)
        discounts = np.exp((distances.min(axis=1, keepdims=True) - distances) / 2)
        return (discounts[..., None] * self.factors).max(axis=1).T


@dataclass(frozen=True, eq=False)
class Reduced:
    weights: Weights
    mass: Terms
    dynamics: Terms
    inputs: Terms
    observations: Terms
    initial: Terms
    """V'E x for the initial state, as a column."""
    output_weight: Terms
    input_weight: Terms
    final_weight: Terms
    lengths: Terms
    """Its product with coordinates is as long as that of E'V."""
    horizon: float | None
    steps: int | None
    accuracy: float
    """To which the algebraic equation is solved."""
    estimator: Estimator

    @property
    def size(self) -> int:
        return self.mass.blocks.shape[1]

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("gain_norm",)

    @property
    def remark(self) -> str:
        return "For feedback, 'state' stands for the error of the cost, and 'control' for that of the gain."

    @property
    def effort(self) -> float:
        return 100.0 if self.horizon is None else 400.0

    def evaluate(self, parameters: Mapping[str, Batched], samples: int | None, fast: bool) -> Batch:
        """`state_bound` is for the cost and `control_bound` for the gain; both are relative."""
        weights = self.weights.at(parameters, samples).reshape(len(self.weights.expressions), -1)
        adjoints = np.zeros((weights.shape[1], self.size, self.inputs.blocks.shape[2] + 1))
        figures = np.full((4, weights.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            for chunk in chunks(weights.shape[1] if self.size else 0, 2 * self.size**2):
                adjoints[chunk], figures[:, chunk] = self._solve(weights[:, chunk].T)
        sample = 0 if samples is None else slice(None)
        cost, norm = figures[:2, sample]
        of_gain, of_cost = np.where(np.isnan(figures[2:]), np.inf, figures[2:])[:, sample]
        bounds = of_cost, of_gain, *np.where(np.isnan(cost), np.inf, [of_cost * cost, of_gain * norm])
        certified = np.zeros(weights.shape[1], bool)[sample]

        def coordinates() -> dict[str, Array]:
            control = -(adjoints[..., :-1].mT @ _stack(self.initial, weights.T))[..., 0]
            found = {"weights": weights, "adjoints": np.moveaxis(adjoints, 0, -1), "control": control.T}
            return {name: values[..., sample] for name, values in found.items()}

        return Batch(bound_columns((cost, norm), bounds, self.outputs, certified), coordinates)

    def _solve(self, weights: Array) -> tuple[Array, Array]:
        """Y times B R^-1 and the initial state; and the cost, the gain's norm and their estimated errors."""
        dynamics, outputs = (_stack(terms, weights) for terms in self._over_mass)
        if self.mass.rows.any():
            inverse = solve(_stack(self.mass, weights))
            dynamics, outputs = dynamics @ inverse, outputs @ inverse
        inputs, initial = _stack(self.inputs, weights), _stack(self.initial, weights)
        levers = solve(_stack(self.input_weight, weights), inputs.mT).mT
        weighted = _stack(self.output_weight, weights) @ outputs
        equation = Equation(dynamics, levers @ inputs.mT, outputs.mT @ weighted)
        if self.horizon is None:
            value, unsolved = self._steady(equation, levers)
        else:
            final = outputs.mT @ _stack(self.final_weight, weights) @ outputs
            value, unsolved = equation.after(self.horizon, final, self.steps), np.zeros(len(weights))
        starts = np.concatenate([levers, initial], axis=-1)
        adjoints = value @ starts
        lengths = _stack(self.lengths, weights) @ adjoints
        norms = np.array([size(lengths[..., :-1]), size(lengths[..., -1:])])
        residuals = self._residuals(weights, equation, value, weighted, starts)
        errors = self.estimator.factors_at(weights) * residuals / np.where(norms > 0, norms, 1.0) + unsolved
        return adjoints, np.array([(initial[..., 0] * adjoints[..., -1]).sum(axis=1), norms[0], *errors])

    def _steady(self, equation: Equation, levers: Array) -> tuple[Array, Array]:
        """Y, and the error left in it. With a large basis, Newton's method starts from its first part."""
        pole = np.sqrt(self.estimator.poles[0] * np.maximum(equation.rate / 10, self.estimator.poles[0]))
        value, left = np.zeros_like(equation.cost), np.full(len(levers), np.inf)
        if self.size > _ONE_LEVEL:
            first = np.s_[:, : 12 + self.size // 3, : 12 + self.size // 3]
            value[first] = equation.part(first).steady(pole, _ROUGH)[0]
            for _ in range(_NEWTON_STEPS):
                if len(active := np.flatnonzero(left > self.accuracy)):
                    step = equation.part(active).newton_step(value[active], pole[active], _ROUGH)
                    value[active] += step
                    change = size(step @ levers[active]) / size(value[active] @ levers[active])
                    left[active] = change * (_QUADRATIC * change + _ROUGH)
        if len(failed := np.flatnonzero(~(left <= self.accuracy))):
            value[failed], left[failed] = equation.part(failed).steady(pole[failed], 1e-14)[0], 0.0
        return value, left

    def _residuals(
        self, weights: Array, equation: Equation, value: Array, weighted: Array, starts: Array
    ) -> Array:
        """Their norms along the trajectories from the inputs, and from the initial state."""
        estimator, closed = self.estimator, equation.dynamics - equation.reach @ value
        identity = np.eye(self.size)
        states = np.concatenate(
            [pole**0.5 * solve(pole * identity - closed, starts) for pole in estimator.poles], -1
        )
        adjoints = value @ states
        residuals = (
            _stack(estimator.dynamics, weights) @ adjoints
            + _stack(estimator.outputs, weights) @ (weighted @ states)
            - _stack(estimator.mass, weights) @ (equation.dynamics.mT @ adjoints + equation.cost @ states)
        ).reshape(len(weights), -1, starts.shape[-1])
        return np.array([size(residuals[..., :-1]), size(residuals[..., -1:])])

    @cached_property
    def _over_mass(self) -> list[Terms]:
        """A and C, times the inverse of E if that is the same for all samples."""
        if self.mass.rows.any():
            return [self.dynamics, self.observations]
        inverse = solve(self.mass.blocks.sum(axis=0))
        return [Terms(terms.weights, terms.blocks @ inverse) for terms in (self.dynamics, self.observations)]


@dataclass(frozen=True, eq=False)
class Basis:
    """Each has a row for every point, or for every state where there is no mesh."""

    canvas: Canvas | None
    adjoints: Array
    """V."""
    gains: Terms
    """E'V."""
    state: Terms
    points: Terms | None

    def fields(self, coordinates: Mapping[str, Array]) -> dict[str, Array]:
        weights, adjoints = coordinates["weights"], coordinates["adjoints"]
        fields = {
            "state": self.state.at(weights),
            "adjoint": self.adjoints @ adjoints[:, -1],
            "gain": np.tensordot(weights[self.gains.rows], self.gains.blocks @ adjoints[:, :-1], 1),
            "control": coordinates["control"],
        }
        return fields if self.points is None else fields | {"points": self.points.at(weights)}


def _stack(terms: Terms, weights: Array) -> Array:
    """The sums with the samples on the first axis, as the weights have them."""
    return (weights[:, terms.rows] @ terms.flat).reshape(len(weights), *terms.blocks.shape[1:])
