"""Empirical interpolation, for coefficients that do not separate.

The interpolant's weights are the coefficient itself at a few chosen points, so they are expressions in
the parameters like any other weight. The points come from Gaussian elimination with complete pivoting
on a table of samples x points, which fresh samples on the whole mesh then correct and calibrate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dger

from romocp import limits
from romocp.affine.remainders import InterpolationError
from romocp.arrays import Array, Indices
from romocp.description.designs import fresh_set, training_set
from romocp.description.parameters import Columns, ParameterSpace, joined, length, rows
from romocp.errors import InputError
from romocp.expressions.separation import Term
from romocp.expressions.tree import Expression, evaluate, substitute
from romocp.fem.domain import Domain
from romocp.fem.forms import Form

_POINTS = 3000
_FRESH_VALUES = 20_000_000
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Interpolant:
    terms: list[Term]
    error: InterpolationError
    worst: float
    """The largest relative error on fresh samples."""


def interpolate(domain: Domain, form: Form, accuracy: float, most_terms: int) -> Interpolant:
    """Interpolate a form's coefficient to `accuracy` relative to its size, or with `most_terms` terms."""
    table = _Table(domain, form)
    random = np.random.default_rng(0)
    samples = training_set(table.space, min(256 * len(table.space) + 256, 1536), random)
    points = np.sort(random.permutation(table.size)[:_POINTS])
    for _ in range(_ROUNDS):
        chosen, nodes, count = _pivots(table.values(samples, points), accuracy, most_terms)
        basis = _cardinal(table.values(rows(samples, chosen[:count])), points[nodes[:count]])
        fresh = fresh_set(table.space, int(np.clip(_FRESH_VALUES // table.size, 24, 400)), random)
        errors, sizes, at_nodes, worst_points = table.errors(fresh, basis, points[nodes])
        missed = errors > 3 * accuracy * sizes
        nodes = points[nodes]
        if count == most_terms or not missed.any():
            break
        samples, points = joined(samples, rows(fresh, missed)), np.union1d(points, worst_points[missed])

    checks = np.hstack([-basis[:, nodes[count:]].T, np.eye(len(nodes) - count)])
    seen = abs(checks @ at_nodes).max(axis=0, initial=0.0)
    safety = float(np.clip(1.5 * np.quantile(errors / (seen + 1e-300), 0.9), 2, 20))
    floor = 2 * np.max((errors - safety * seen / 1.5) / np.maximum(abs(at_nodes).max(axis=0), 1e-3 * sizes))
    weights = tuple(table.at_point(node) for node in nodes)
    shapes = (basis * table.scale).reshape(count, *form.support.shape)
    error = InterpolationError(weights, safety * checks, max(float(floor), 1e-14))
    return Interpolant(list(zip(weights, shapes, strict=False)), error, float(np.max(errors / sizes)))


def exact_interpolation(domain: Domain, form: Form) -> list[Term]:
    """Terms that reproduce the coefficient to rounding."""
    if len(form.support) <= 30:
        table = _Table(domain, form)
        return [
            (table.at_point(i), unit.reshape(form.support.shape)) for i, unit in enumerate(np.eye(table.size))
        ]
    found = interpolate(domain, form, 1e-13, limits.AFFINE_TERMS)
    if found.worst > 1e-10:
        raise InputError(
            f"{form.place}: it cannot be written with {limits.AFFINE_TERMS} terms. Make it smoother in the "
            "parameters, or a sum of products of a function of the parameters and one of the coordinates."
        )
    return found.terms


class _Table:
    """The coefficient over its scale, for samples x points."""

    def __init__(self, domain: Domain, form: Form) -> None:
        def flat(values: Array) -> Array:
            return np.broadcast_to(values, form.support.shape).ravel()

        self.expression = form.coefficient
        self.space = ParameterSpace(
            tuple(p for p in domain.space.parameters if p.name in self.expression.names), {}
        )
        self.variables = {key: flat(v) for key, v in domain.variables(self.expression, form.support).items()}
        self.scale = flat(domain.evaluate(form.scale, form.support, {}))
        self.size = len(self.scale)

    def values(self, samples: Columns, points: Indices | slice = slice(None)) -> Array:
        scale = self.scale[points]
        space = {key: values[points] for key, values in self.variables.items()}
        table = np.empty((length(samples), len(scale)))
        step = max(1, 100_000 // len(scale))
        for start in range(0, len(table), step):
            parameters = rows(samples, (slice(start, start + step), None))
            table[start : start + step] = evaluate(self.expression, space | parameters) / scale
        return table

    def at_point(self, point: int) -> Expression:
        there = {key: float(values[point]) for key, values in self.variables.items()}
        return substitute(self.expression, there) / float(self.scale[point])

    def errors(self, samples: Columns, basis: Array, nodes: Indices) -> tuple[Array, Array, Array, Indices]:
        """For each sample: the largest error and value, the values at the nodes, and the worst point."""
        found = []
        step = max(1, 2_000_000 // self.size)
        for start in range(0, length(samples), step):
            values = self.values(rows(samples, slice(start, start + step)))
            error = abs(values - values[:, nodes[: len(basis)]] @ basis)
            found.append(
                (error.max(axis=1), abs(values).max(axis=1) + 1e-300, values[:, nodes], error.argmax(axis=1))
            )
        errors, sizes, at_nodes, worst = map(np.concatenate, zip(*found, strict=True))
        return errors, sizes, at_nodes.T, worst


def _pivots(table: Array, accuracy: float, most_terms: int) -> tuple[Indices, Indices, int]:
    """The pivots' samples and points, and how many of them interpolate. The rest are check points."""
    table /= abs(table).max(axis=1, keepdims=True) + 1e-300
    pivots: list[tuple[int, int]] = []
    count = None
    while count is None or len(pivots) < count + np.clip(count // 2, 6, 24):
        sample = int(np.argmax(np.maximum(table.max(axis=1), -table.min(axis=1))))
        point = int(np.argmax(abs(table[sample])))
        pivot = table[sample, point]
        if count is None and pivots and (abs(pivot) <= accuracy or len(pivots) == most_terms):
            count = len(pivots)
        if pivots and abs(pivot) < 1e-15:
            break
        pivots.append((sample, point))
        if pivot:
            table = dger(
                -1 / pivot, table[sample].copy(), table[:, point].copy(), a=table.T, overwrite_a=True
            ).T
    samples, points = np.array(pivots).T
    return samples, points, count or len(pivots)


def _cardinal(snapshots: Array, nodes: Indices) -> Array:
    """The combinations of the snapshots that are 1 at one node and 0 at the others."""
    for index, node in enumerate(nodes):
        if index:
            newton = solve_triangular(
                snapshots[:index, nodes[:index]], snapshots[index, nodes[:index]], trans="T"
            )
            snapshots[index] -= newton @ snapshots[:index]
        snapshots[index] /= snapshots[index, node] or 1.0
        snapshots[index, node] = 1.0
    return np.linalg.inv(np.triu(snapshots[:, nodes])) @ snapshots
