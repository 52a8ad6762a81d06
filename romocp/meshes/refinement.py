"""Uniform refinement, with the interpolation from each level to the next."""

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
