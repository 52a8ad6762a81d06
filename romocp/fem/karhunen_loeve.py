"""The leading modes of a stationary covariance on a mesh, at a cost that hardly depends on the mesh.

The integral operator is discretised on a regular grid over the bounding box, whose weights are the
mesh's measure. There it is a convolution, so Lanczos needs only FFTs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft, special
from scipy.ndimage import map_coordinates
from scipy.sparse.linalg import LinearOperator, eigsh

from romocp.arrays import Array
from romocp.fem.quadrature import Support
from romocp.meshes.mesh import Mesh
from romocp.meshes.refinement import refined

Correlation = Callable[[Array], Array]
"""A function of the distance in correlation lengths."""

_LEAST_POINTS = {1: 2000, 2: 10_000, 3: 25_000}
_MOST_POINTS = 260_000
_PER_LENGTH = 5
_PER_TERM = 300
_TILT = 1e-6


def gaussian(distance: Array) -> Array:
    return np.exp(-(distance**2) / 2)


def matern(distance: Array, smoothness: float) -> Array:
    """The exponential covariance for smoothness 1/2, and the Gaussian one in the limit."""
    if smoothness == 0.5:
        return np.exp(-distance)
    scaled = np.sqrt(2 * smoothness) * distance
    with np.errstate(all="ignore"):
        logarithm = smoothness * np.log(scaled / 2) - special.gammaln(smoothness) - scaled
        values = 2 * np.exp(logarithm) * special.kve(smoothness, scaled)
    return np.where(np.isfinite(values), values, 1.0 * (scaled < 1))


@dataclass(frozen=True, eq=False)
class Grid:
    """Regular points over a bounding box. An axis along which the field is constant has one."""

    shape: tuple[int, ...]
    low: Array
    spacing: Array

    @staticmethod
    def over(mesh: Mesh, lengths: Array, terms: int) -> "Grid":
        """Equally fine along each axis, as measured in correlation lengths."""
        low, sides = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
        varies = np.isfinite(lengths)
        spans = np.maximum(sides / lengths, 0.3)[varies]
        wanted = max(_LEAST_POINTS[len(spans)], _PER_TERM * terms, np.prod(_PER_LENGTH * spans))
        cells = np.zeros(mesh.dimension, dtype=int)
        density = (min(wanted, _MOST_POINTS) / spans.prod()) ** (1 / len(spans))
        cells[varies] = np.clip(np.ceil(density * spans), 4, _MOST_POINTS // 4)
        return Grid(tuple(cells + 1), low, sides / np.maximum(cells, 1))

    def positions(self, points: Array) -> Array:
        """Axes x points, in grid steps."""
        return np.clip((points - self.low) / self.spacing, 0, np.array(self.shape) - 1).T


def modes(
    mesh: Mesh, grid: Grid, correlation: Correlation, lengths: Array, terms: int
) -> tuple[Array, Array]:
    """Each term's share of the variance, and its values at the nodes for a field of variance one."""
    root = np.sqrt(_measure(mesh, grid) * _tilt(grid))
    convolve = _convolution(grid, correlation, lengths)

    def product(vector: Array) -> Array:
        return (root * convolve(root * vector.reshape(grid.shape))).ravel()

    operator = LinearOperator((root.size, root.size), product, dtype=float)
    start = np.random.default_rng(0).standard_normal(root.size)
    shares, vectors = eigsh(operator, terms, v0=start, ncv=2 * terms + 30, which="LA", tol=1e-12)
    shares = np.maximum(shares[::-1], 1e-30)
    positions, nodal = grid.positions(mesh.points), np.empty((terms, len(mesh.points)))
    for share, vector, values in zip(shares, vectors.T[::-1], nodal, strict=True):
        on_grid = convolve(root * vector.reshape(grid.shape)) / np.sqrt(max(share, 1e-14))
        first_peak = np.argmax(abs(vector) > 0.618 * abs(vector).max())
        map_coordinates(on_grid * np.sign(vector[first_peak]), positions, values, order=1, mode="nearest")
    return shares, nodal


def _measure(mesh: Mesh, grid: Grid) -> Array:
    """The share of the domain that each grid point stands for."""
    if mesh.grid:
        trapezoids = [np.r_[0.5, np.ones(n - 2), 0.5] if n > 1 else np.ones(1) for n in grid.shape]
        weights = reduce(np.multiply.outer, trapezoids)
        return weights / weights.sum()
    size = int(np.prod(grid.shape))
    levels = int(np.log2(max(40_000, size) / len(mesh.cells)) // mesh.dimension)
    mesh = refined(Mesh(mesh.points, mesh.cells), max(levels, 0))
    cells = Support(mesh, mesh.cells, np.arange(len(mesh.cells)), mesh.dimension)
    positions = [cells.interpolate(line).ravel() for line in grid.positions(mesh.points)]
    masses, weights = np.broadcast_to(cells.weights, cells.shape).ravel(), np.zeros(size)
    for corner in np.ndindex(*np.minimum(grid.shape, 2)):
        index = [line.astype(int) + step for line, step in zip(positions, corner, strict=True)]
        hats = [1 - abs(line - near) for line, near in zip(positions, index, strict=True)]
        flat = np.ravel_multi_index(index, grid.shape, mode="clip")
        weights += np.bincount(flat, reduce(np.multiply, hats, masses), size)
    return np.maximum(weights, 0.0).reshape(grid.shape) / weights.sum()


def _tilt(grid: Grid) -> Array:
    """A factor within a millionth of 1, which parts the eigenvalues that symmetry makes equal.

    So rounding has no say in which modes come out, or in their order: the one along x comes first.
    """
    squares = [np.linspace(-1, 1, count) ** 2 / (1 + axis**2) for axis, count in enumerate(grid.shape)]
    exponent = 2 * reduce(np.add.outer, squares)
    return 1 + _TILT * np.exp(exponent - exponent.max())


def _convolution(grid: Grid, correlation: Correlation, lengths: Array) -> Callable[[Array], Array]:
    padded = [fft.next_fast_len(max(2 * count - 2, 1), real=True) for count in grid.shape]
    offsets = [
        np.minimum(np.arange(count), count - np.arange(count)) * step
        for count, step in zip(padded, grid.spacing / lengths, strict=True)
    ]
    spectrum = fft.rfftn(correlation(np.sqrt(reduce(np.add.outer, [line**2 for line in offsets])))).real
    inside = tuple(slice(count) for count in grid.shape)
    return lambda values: fft.irfftn(spectrum * fft.rfftn(values, padded), padded)[inside]
