"""Uniform refinement, and the nested levels that multigrid works on."""

from functools import reduce

import numpy as np
from scipy import sparse

from romocp import limits
from romocp.arrays import Array, Indices, Sparse
from romocp.errors import InputError
from romocp.meshes.mesh import Mesh
from romocp.meshes.shapes import cube_corners, shape_functions
from romocp.meshes.structured import grid_mesh
from romocp.meshes.topology import distinct

# A child's node is written as the corners of its parent whose mean it is.
_TRIANGLE = ["0 01 02", "01 1 12", "02 12 2", "01 12 02"]
_TETRAHEDRON = [
    *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
    *("02 13 01 12", "02 13 12 23", "02 13 23 03", "02 13 03 01"),
]


def refined(mesh: Mesh, times: int) -> Mesh:
    """The mesh with every edge halved `times` times, and its groups."""
    if times < 0:
        raise InputError(f"[mesh] refine: {times} is negative. Give 0 or more.")
    if times == 0:
        return mesh
    total = len(mesh.cells) * 2 ** (mesh.dimension * min(int(times), 64))
    limits.require_within(total, limits.CELLS, "[mesh] refine: the number of cells", "Refine fewer times.")
    if mesh.grid:
        counts = [count * 2**times for count in mesh.grid]
        return grid_mesh(mesh.points[0], mesh.points[-1], counts, mesh.simplices)
    for _ in range(times):
        mesh = _halved(mesh)
    return mesh


def hierarchy(mesh: Mesh) -> list[Sparse]:
    """Nodal prolongations from each level to the next, coarsest first; the last one ends on `mesh`.

    A grid is coarsened down to two cells an axis. Where its cells are stretched, only their short
    sides are doubled until they are about square, because point smoothers damp only along those.
    """
    if not mesh.grid:
        return [_compact(matrix) for matrix in mesh.refinements]
    lengths = np.ptp(mesh.points, axis=0)
    fine: list[Indices] = [np.arange(count + 1) for count in mesh.grid]
    prolongations = []
    while spacings := {axis: lengths[axis] / (len(n) - 1) for axis, n in enumerate(fine) if len(n) > 3}:
        short = [axis for axis, spacing in spacings.items() if spacing <= 1.5 * min(spacings.values())]
        coarse = [_every_second(nodes) if axis in short else nodes for axis, nodes in enumerate(fine)]
        prolongations.append(_grid_interpolation(coarse, fine, mesh.simplices))
        fine = coarse
    return prolongations[::-1]


def _every_second(nodes: Indices) -> Indices:
    """Merge cells in pairs. Of an odd number a widest one stays, so that no sliver survives the levels."""
    if len(nodes) % 2:
        return nodes[::2]
    single = 2 * np.diff(nodes)[::2].argmax()
    return np.concatenate([nodes[: single + 1 : 2], nodes[single + 1 :: 2]])


def _grid_interpolation(coarse: list[Indices], fine: list[Indices], simplices: bool) -> Sparse:
    lefts, fractions = [], []
    for old, new in zip(coarse, fine, strict=True):
        left = np.minimum(np.searchsorted(old, new, side="right") - 1, len(old) - 2)
        lefts.append(left)
        fractions.append((new - old[left]) / np.diff(old)[left])
    sizes = [len(nodes) for nodes in coarse]
    if not simplices:
        factors = [
            _by_rows(np.column_stack([left, left + 1]), np.column_stack([1 - fraction, fraction]), size)
            for left, fraction, size in zip(lefts, fractions, sizes, strict=True)
        ]
        return _compact(reduce(lambda fast, slow: sparse.kron(slow, fast, format="coo"), factors))
    # The simplex that holds a point is the path that takes the axes by falling fraction.
    strides = np.cumprod([1, *sizes[:-1]])
    position = _combinations(fractions)
    order = np.argsort(-position, axis=1)
    nodes = np.cumsum(np.column_stack([_combinations(lefts) @ strides, strides[order]]), axis=1)
    weights = -np.diff(np.take_along_axis(position, order, axis=1), axis=1, prepend=1, append=0)
    return _by_rows(nodes, weights, int(np.prod(sizes)))


def _combinations(axes: list[Array]) -> Array:
    """One row for each node of a grid, x fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, len(axes))


def _by_rows(columns: Indices, weights: Array, width: int) -> Sparse:
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return _compact(sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(columns), width)))


def _compact(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def _halved(mesh: Mesh) -> Mesh:
    """Old nodes keep their numbers, and the children of a cell follow each other."""
    dimension, old = mesh.dimension, len(mesh.points)
    cells = _shortest_diagonal_first(mesh) if dimension == 3 and mesh.simplices else mesh.cells
    blocks = [cells, *mesh.facet_groups.values()]
    patterns = [_children(dimension - (n > 0), block.shape[1]) for n, block in enumerate(blocks)]
    nodes: dict[tuple[int, tuple[int, ...]], Indices] = {
        (n, (corner,)): column for n, block in enumerate(blocks) for corner, column in enumerate(block.T)
    }
    wanted = sorted({(n, node) for n, pattern in enumerate(patterns) for child in pattern for node in child})
    parts = [sparse.eye_array(old, format="csr")]
    for size in sorted({len(node) for _, node in wanted} - {1}):  # edges, faces, centres
        keys = [(n, node) for n, node in wanted if len(node) == size]
        parents = np.concatenate([blocks[n][:, node] for n, node in keys])
        first, numbers = distinct(parents)
        numbers = (numbers + sum(part.shape[0] for part in parts)).astype(np.int32)
        ends = np.cumsum([len(blocks[n]) for n, _ in keys])
        nodes.update(zip(keys, np.split(numbers, ends[:-1]), strict=True))
        parts.append(_by_rows(parents[first], np.full((len(first), size), 1 / size), old))
    interpolation = _compact(sparse.vstack(parts, format="csr"))
    children = [
        np.column_stack([nodes[n, node] for child in pattern for node in child]).reshape(-1, len(pattern[0]))
        for n, pattern in enumerate(patterns)
    ]
    family = np.arange(2**dimension, dtype=np.int32)
    return Mesh(
        interpolation @ mesh.points,
        children[0],
        {name: (len(family) * group[:, None] + family).ravel() for name, group in mesh.cell_groups.items()},
        dict(zip(mesh.facet_groups, children[1:], strict=True)),
        refinements=(*mesh.refinements, interpolation),
    )


def _children(dimension: int, corners: int) -> list[list[tuple[int, ...]]]:
    if corners != 2**dimension:
        pattern = _TRIANGLE if dimension == 2 else _TETRAHEDRON
        return [[tuple(map(int, node)) for node in child.split()] for child in pattern]
    cube = cube_corners(dimension)
    weights, _ = shape_functions(corners, (cube[:, None] + cube) / 2)
    return [[tuple(np.flatnonzero(node).tolist()) for node in child] for child in weights]


def _shortest_diagonal_first(mesh: Mesh) -> Indices:
    """Turn tetrahedra so that their inner octahedron is cut along its shortest diagonal, 02 to 13.

    Any other cut flattens the children more with every level.
    """
    turns = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
    signs = np.array([1, -1, 1, -1])[np.argsort(turns, axis=1)]
    lengths = np.linalg.norm(signs @ mesh.points[mesh.cells], axis=2)
    return np.take_along_axis(mesh.cells, turns[lengths.argmin(axis=1)], axis=1)
