"""Small dense Riccati equations by doubling, for one system or a stack of them on the leading axes.

With s the time to go, dX/ds = A'X + XA - XGX + H. Its flow over any time is a fractional map of three
matrices, and two such maps compose to a third. So k compositions cover 2^k steps, however stiff A is.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from romocp.arrays import Array

_GROWTH = 1e3  # of a flow's transition, beyond which doubling it loses digits
_DOUBLINGS = 64
_SINGLE_DOUBLINGS = 16
_REPEATS = 100_000


@dataclass(frozen=True, eq=False)
class Flow:
    """The map from X to `cost + transition' X (I + reach X)^-1 transition`."""

    transition: Array
    reach: Array
    cost: Array

    def __call__(self, start: Array) -> Array:
        if not start.any():
            return self.cost
        moved = solve(_identity(start) + self.reach @ start, self.transition)
        return symmetric(self.cost + self.transition.mT @ (start @ moved))

    def then(self, later: "Flow") -> "Flow":
        inverse = solve(_identity(self.cost) + later.reach @ self.cost)
        ahead = self.transition @ inverse
        return Flow(
            ahead @ later.transition,
            symmetric(self.reach + ahead @ later.reach @ self.transition.mT),
            symmetric(later.cost + later.transition.mT @ (self.cost @ inverse) @ later.transition),
        )

    def repeated(self, start: Array, times: int) -> Array:
        """The map applied so many times. NaN where the result overflows."""
        flow = self
        while times > 1 and (times > _REPEATS or not flow.grows):
            start = flow(start) if times % 2 else start
            flow, times = flow.then(flow), times // 2
        while times > 1 and np.isfinite(start).any():
            centred, span = flow._around(start), 1
            while 2 * span < times and not centred.grows:
                centred, span = centred.then(centred), 2 * span
            start, times = start + centred.cost, times - span
        return flow(start)

    @property
    def grows(self) -> bool:
        return bool((size(self.transition) > _GROWTH).any())

    def _around(self, centre: Array) -> "Flow":
        """The map of the deviation from an X. Its transition is the closed loop's, which grows less."""
        moved = Flow(0 * centre + _identity(centre), 0 * centre, centre).then(self)
        return Flow(moved.transition, moved.reach, moved.cost - centre)


@dataclass(frozen=True, eq=False)
class Equation:
    dynamics: Array
    """A."""
    reach: Array
    """G = B R^-1 B'."""
    cost: Array
    """H = C' Q C."""

    @property
    def rate(self) -> Array:
        """About the largest eigenvalue of the open or the closed loop, and no less."""
        return abs(self.dynamics).sum(axis=-1).max(axis=-1) + np.sqrt(size(self.reach) * size(self.cost))

    def part(self, index: Any) -> "Equation":
        """Some systems of a stack, or a block of each."""
        return Equation(self.dynamics[index], self.reach[index], self.cost[index])

    def slope(self, value: Array) -> Array:
        half = value @ (self.dynamics - self.reach @ value / 2)
        return half + half.mT + self.cost

    def halvings(self, duration: float) -> int:
        """How often to halve a time until `short_flow` is exact on it."""
        fastest = np.max(self.rate, initial=0.0, where=np.isfinite(self.rate))
        return max(0, math.ceil(math.log2(3 * duration * fastest + 1e-300)))

    def short_flow(self, duration: float) -> Flow:
        """From the (4, 4) Padé approximant of the Hamiltonian's exponential."""
        n, reach, cost = self.dynamics.shape[-1], size(self.reach), size(self.cost)
        slow = 1 / duration
        unit = np.where(reach * cost > 0, np.sqrt(cost / (reach + 1e-300)), (cost + slow) / (reach + slow))
        unit = unit[..., None, None]
        step = duration * np.block(
            [[-self.dynamics, self.reach * unit], [self.cost / unit, self.dynamics.mT]]
        )
        square, identity = step @ step, _identity(step)
        even, odd = identity + square * (3 / 28) + square @ square / 1680, step @ (identity / 2 + square / 84)
        exponential = solve(even - odd, even + odd)
        transition = solve(exponential[..., :n, :n])
        return Flow(
            transition,
            symmetric(transition @ exponential[..., :n, n:]) / unit,
            symmetric(exponential[..., n:, :n] @ transition) * unit,
        )

    def flows(self, duration: float, halvings: int) -> Iterator[Flow]:
        """Over the duration halved so many times, then each twice as long, while that is accurate."""
        flow = self.short_flow(duration / 2**halvings)
        yield flow
        for left in range(halvings, 0, -1):
            if 2**left <= _REPEATS and flow.grows:
                return
            yield (flow := flow.then(flow))

    def after(self, duration: float, start: Array, steps: int | None = None) -> Array:
        """X after a time: exact, or as Strang splitting in so many steps gives it."""
        if steps is None:
            halvings = self.halvings(duration)
            return self.short_flow(duration / 2**halvings).repeated(start, 2**halvings)
        zero, step = np.zeros_like(self.cost), duration / steps
        linear = Equation(self.dynamics, zero, self.cost)
        affine = linear.short_flow(step / 2 ** (halvings := linear.halvings(step)))
        for _ in range(halvings):
            affine = affine.then(affine)
        half = Flow(zero + _identity(zero), self.reach * (step / 2), zero)
        return half.then(affine).then(half).repeated(start, steps)

    def steady(self, pole: Array, tolerance: float, start: Array | None = None) -> tuple[Array, int]:
        """The stabilising solution of the algebraic equation, or NaN, and the number of doublings.

        `pole` is best the geometric mean of the closed loop's slowest and fastest rates. The default start
        is definite, so that unstable modes which cost nothing are stabilised too.
        """
        pole = np.asarray(pole)[..., None, None]
        if start is None:
            reach, cost = size(self.reach)[..., None, None], size(self.cost)[..., None, None]
            unit = np.where(cost > 0, cost / (pole + np.sqrt(reach * cost)), pole / (reach + 1e-300))
            start = unit * _identity(self.cost)
        flow = Equation(self.dynamics - self.reach @ start, self.reach, self.slope(start))._cayley(pole)
        for count in range(_DOUBLINGS):  # noqa: B007
            remaining = size(flow.transition) ** 2
            if not (remaining > tolerance).any():
                break
            flow = flow.then(flow)
        return np.where((remaining <= tolerance)[..., None, None], start + flow.cost, np.nan), count

    def newton_step(self, value: Array, pole: Array, tolerance: float) -> Array:
        """The correction to a stabilising X, and NaN for any other, by Smith's squared iteration.

        A correction needs few digits, so the products are in single precision.
        """
        pole, identity = np.asarray(pole)[..., None, None], _identity(value)
        resolvent, slope = solve(pole * identity - self.dynamics + self.reach @ value), self.slope(value)
        scale = size(slope)[..., None, None] + 1e-300
        resolvent, total = ((2 * pole * resolvent).astype(np.float32), (slope / scale).astype(np.float32))
        transition, total = resolvent - identity.astype(np.float32), resolvent.mT @ total @ resolvent
        for _ in range(_SINGLE_DOUBLINGS):
            remaining = size(transition) ** 2
            if not ((remaining > tolerance) & (remaining < _GROWTH**2)).any():
                break
            transition[remaining <= tolerance] = 0  # so that no result depends on the others in the stack
            total += transition.mT @ total @ transition
            transition = transition @ transition
        return np.where(
            (remaining <= tolerance)[..., None, None], symmetric(total) * (scale / (2 * pole)), np.nan
        )

    def _cayley(self, pole: Array) -> Flow:
        """One step of the midpoint rule, of length 2 / pole. It has the steady states of the exact flow."""
        identity = _identity(self.cost)
        resolvent = solve(pole * identity - self.dynamics)
        reach = resolvent @ self.reach
        closed = solve(pole * identity - self.dynamics + reach.mT @ self.cost)
        return Flow(
            2 * pole * closed - identity,
            symmetric(2 * pole * closed @ reach.mT),
            symmetric(2 * pole * closed.mT @ self.cost @ resolvent),
        )


def solve(matrices: Array, loads: Array | None = None) -> Array:
    """Solutions, or without loads the inverses. NaN for a matrix that is exactly singular."""
    try:
        return np.linalg.inv(matrices) if loads is None else np.linalg.solve(matrices, loads)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full((matrices if loads is None else loads).shape, np.nan)
        return np.array([solve(m, None if loads is None else loads[i]) for i, m in enumerate(matrices)])


def size(matrices: Array) -> Array:
    """The Frobenius norm of each."""
    return np.sqrt(np.einsum("...ij,...ij->...", matrices, matrices))


def symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


def _identity(like: Array) -> Array:
    return np.eye(like.shape[-1])
