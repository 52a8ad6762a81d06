"""A 2D mesh, or a slice of a 3D one, sampled at the pixels of a picture."""

from dataclasses import dataclass

import numpy as np

from romocp.arrays import Array, Indices
from romocp.meshes.splitting import split_cells

_PIXELS = 480
_PAIRS_AT_ONCE = 500_000
FLATTEST, TALLEST = 0.25, 1.3
"""A picture's height over its width. A domain beyond these is stretched."""

Plane = tuple[int, float]
"""The axis that is constant on a slice, and its value."""


@dataclass(frozen=True, eq=False)
class Raster:
    """Arrays have a row of pixels first, from the bottom up. Outside the mesh, `cells` is -1."""

    axes: list[int]
    low: Array
    high: Array
    cells: Indices
    nodes: Indices
    weights: Array

    def of_points(self, values: Array) -> Array:
        return np.where(self.cells < 0, np.nan, np.einsum("yxc,yxc->yx", values[self.nodes], self.weights))

    def of_cells(self, values: Array) -> Array:
        return np.where(self.cells < 0, np.nan, values[self.cells])

    @property
    def pixels_per_length(self) -> Array:
        return np.array(self.cells.shape[::-1]) / (self.high - self.low)


def rasterise(points: Array, cells: Indices, plane: Plane | None = None) -> Raster:
    axes = [axis for axis in range(points.shape[1]) if plane is None or axis != plane[0]]
    low, high = points[:, axes].min(axis=0), points[:, axes].max(axis=0)
    aspect = float(np.clip((high - low)[1] / (high - low)[0], FLATTEST, TALLEST))
    size = np.rint(_PIXELS * np.array([aspect**-0.5, aspect**0.5])).astype(int)
    scaled = (points[:, axes] - low) / (high - low) * size - 0.5  # pixel centres are whole numbers
    cut = np.arange(len(cells))
    if plane is not None:
        heights = (points[:, plane[0]] - plane[1]) / np.ptp(points[:, plane[0]]) * _PIXELS
        heights += 1e-5 if heights.max() < 1e-4 else -1e-5  # off the facets that lie in the plane
        cut = np.flatnonzero((heights[cells].min(axis=1) < 0) & (heights[cells].max(axis=1) > 0))
        scaled = np.column_stack([scaled, heights])
    simplices, parents = split_cells(scaled, cells[cut])
    owners, weights = _locate(scaled[simplices], size)
    nodes = np.vstack([simplices, np.zeros(points.shape[1] + 1, simplices.dtype)])[owners]
    return Raster(axes, low, high, np.append(cut[parents], -1)[owners], nodes, weights)


def telling_plane(points: Array, positions: Array, values: Array) -> Plane:
    """Of the planes through the centre of a field's variation, the one on which it varies most."""
    contrast = np.nan_to_num(np.abs(values - np.median(values)))
    weights = (contrast / contrast.max()) ** 2 if contrast.any() else np.ones(len(values))
    centre = weights @ positions / weights.sum()
    extent, merits = np.ptp(points, axis=0), []
    for axis in range(3):
        distances = np.abs(positions[:, axis] - centre[axis])
        near = distances <= distances.min() + 0.03 * extent[axis]
        centre[axis] = positions[distances.argmin(), axis]
        merits.append(
            (weights[near].mean() + 1e-9) * (1 + 0.01 * axis) * (extent.min() / extent[axis]) ** 0.5
        )
    return int(np.argmax(merits)), float(centre[np.argmax(merits)])


def _locate(corners: Array, size: Indices) -> tuple[Indices, Array]:
    """The simplex at each pixel, or -1, and the weights of its corners. Each tries the pixels of its box."""
    dimension = corners.shape[2]
    first = np.maximum(np.ceil(corners[:, :, :2].min(axis=1) - 1e-6), 0).astype(int)
    spans = np.minimum(np.floor(corners[:, :, :2].max(axis=1) + 1e-6), size - 1).astype(int) - first + 1
    edges = corners[:, 1:] - corners[:, :1]
    seen = np.flatnonzero((spans > 0).all(axis=1) & (np.abs(np.linalg.det(edges)) > 1e-14))
    owners, weights = np.full(size[::-1], -1), np.zeros((*size[::-1], dimension + 1))
    groups = np.cumsum(spans[seen].prod(axis=1)) // _PAIRS_AT_ONCE
    for group in np.split(seen, np.flatnonzero(np.diff(groups)) + 1):
        counts = spans[group].prod(axis=1)
        local = np.repeat(np.arange(len(group)), counts)
        simplex, within = group[local], np.arange(counts.sum()) - (np.cumsum(counts) - counts)[local]
        y, x = np.divmod(within, spans[simplex, 0])
        x, y = x + first[simplex, 0], y + first[simplex, 1]
        offsets = -corners[simplex, 0]
        offsets[:, :2] += np.column_stack([x, y])
        shares = np.einsum("pi,pij->pj", offsets, np.linalg.inv(edges[group])[local])
        shares = np.column_stack([1 - shares.sum(axis=1), shares])
        inside = (shares >= -1e-9).all(axis=1)
        owners[y[inside], x[inside]], weights[y[inside], x[inside]] = simplex[inside], shares[inside]
    return owners, weights
