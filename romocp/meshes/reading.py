"""A mesh file as a `Mesh`: one shape of cell, no unused nodes, and every group by name."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from romocp import limits
from romocp.arrays import Array, Indices
from romocp.errors import InputError, notify
from romocp.files.text import excerpt
from romocp.meshes.formats import load
from romocp.meshes.groups import Members, identifier, skfem_boundaries, tagged_groups
from romocp.meshes.mesh import Mesh
from romocp.meshes.splitting import split_cells, split_facets
from romocp.meshes.topology import distinct, find_owners, outer_facets
from romocp.meshes.validity import check_connections, flattened, oriented

_CORNERS = {
    **{"line": 2, "curve": 2, "triangle": 3, "quad": 4, "quadrilateral": 4},
    **{"tetra": 4, "tetrahedron": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8},
}
_WITHOUT_COUNTS = (".inp", ".obj")  # so a file that was cut between two cells is still a valid one


@dataclass(frozen=True)
class _Contents:
    """What a file holds, in its own node numbers. Cells come in blocks of one shape."""

    points: Array
    dimension: int
    blocks: dict[int, Indices]
    cell_groups: dict[str, Members]
    facet_groups: dict[str, list[Indices]]
    node_groups: dict[str, Indices]


def read_mesh(path: Path | str) -> Mesh:
    """Read any format that meshio reads."""
    path = Path(path)
    try:
        contents = _contents(path)
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"{path}: this format needs the package {error.name}. Install it, or convert the mesh to .msh."
        ) from error
    except Exception as error:  # on a damaged file, meshio's readers raise errors of every kind
        cause = excerpt(" ".join(str(error).split()) or type(error).__name__, 120)
        raise InputError(
            f"{path} is damaged, or is a kind of mesh that cannot be read: {cause}. Export it again."
        ) from error
    used = np.zeros(len(contents.points), dtype=bool)
    for block in contents.blocks.values():
        used[block] = True
    numbers = np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)
    mesh = _cells(contents, flattened(contents.points[used], contents.dimension, path), numbers, path)
    check_connections(mesh, path)
    return replace(mesh, facet_groups=_facet_groups(contents, mesh, numbers, path))


def _contents(path: Path) -> _Contents:
    source, gmsh = load(path)
    points = np.asarray(source.points, dtype=float)
    dimension = max((block.dim for block in source.cells if len(block)), default=0)
    if dimension < 2:
        raise InputError(
            f"{path} holds no 2D or 3D cells. Mesh the domain and save its cells too (Gmsh saves only the "
            "physical groups, if there are any: add a Physical Surface or Physical Volume)."
        )
    points = points.reshape(len(points), -1)
    if path.suffix.lower() in _WITHOUT_COUNTS:
        named = np.unique(np.concatenate([np.ravel(block.data) for block in source.cells]))
        if unused := len(points) - len(named):
            notify(f"{path}: {unused:,} nodes belong to no cell. Check that the file was not cut short.")
    kept = {n: block for n, block in enumerate(source.cells) if len(block) and block.dim >= dimension - 1}
    vertices = {n: _vertices(block, len(points), path) for n, block in kept.items()}
    if any(vertices[n].shape != block.data.shape for n, block in kept.items()):
        notify(
            f"{path} has curved or higher-order cells. Only their vertices are used, so edges are straight."
        )
    blocks = {n: vertices[n] for n, block in kept.items() if block.dim == dimension}
    cell_groups: dict[str, Members] = {}
    facet_groups, unusable = defaultdict(list), []
    for (level, name), members in tagged_groups(source, gmsh, dimension).items():
        if level == dimension:
            cell_groups[name] = {n: np.arange(len(blocks[n]))[chosen] for n, chosen in members.items()}
        elif level == dimension - 1:
            facet_groups[name] = [vertices[n][chosen] for n, chosen in members.items()]
        else:
            unusable.append(repr(name))
    if unusable:
        notify(
            f"{path}: groups of points or edges are neither regions nor boundaries: {', '.join(unusable)}."
        )
    if gmsh and gmsh.names and not set(gmsh.names.values()) & {*cell_groups, *facet_groups}:
        notify(f"{path} names groups but puts no cell in them. In Gmsh, use format 4.1 or turn off Save All.")
    for n, block in blocks.items():
        for name, facets in skfem_boundaries(source, n, block, dimension).items():
            facet_groups[name].append(facets)
    nodes = np.arange(len(points))
    node_groups = {name: nodes[np.asarray(group, dtype=int)] for name, group in source.point_sets.items()}
    return _Contents(points, dimension, blocks, cell_groups, facet_groups, node_groups)


def _vertices(block: Any, nodes: int, path: Path) -> Indices:
    kind = re.sub(r"^vtk_lagrange_|\d+$", "", block.type.lower())
    corners = block.data.shape[1] if kind == "polygon" and block.data.shape[1] <= 4 else _CORNERS.get(kind)
    if corners is None:
        raise InputError(
            f"{path} has cells of type {block.type}. Mesh with triangles, quadrilaterals, tetrahedra, "
            "hexahedra, prisms or pyramids."
        )
    vertices = block.data[:, :corners].astype(np.int64)
    if vertices.shape[1] < max(corners, block.dim + 1) or vertices.min() < 0 or vertices.max() >= nodes:
        raise ValueError("a cell names a node that the file does not hold")
    return vertices


def _cells(contents: _Contents, points: Array, numbers: Indices, path: Path) -> Mesh:
    dimension = contents.dimension
    shapes = {block.shape[1] for block in contents.blocks.values()}
    mixed = shapes not in ({dimension + 1}, {2**dimension})
    pieces, parents, starts, total = [], [], {}, 0
    for n, block in contents.blocks.items():
        piece, parent = (
            split_cells(points, numbers[block]) if mixed else (numbers[block], np.arange(len(block)))
        )
        pieces.append(piece)
        parents.append(total + parent)
        starts[n], total = total, total + len(block)
    cells, origins = np.concatenate(pieces), np.concatenate(parents)
    limits.require_within(len(cells), limits.CELLS, f"{path}: the number of cells", "Use a coarser mesh.")
    # Gmsh's format 2 repeats a cell for each group that it is in.
    first, copies = distinct(cells)
    kept = np.sort(first)
    final = np.searchsorted(kept, first)[copies].astype(np.int32)
    groups = {}
    for name, members in contents.cell_groups.items():
        chosen = np.zeros(total, dtype=bool)
        for n, within in members.items():
            chosen[starts[n] + within] = True
        groups[name] = np.unique(final[chosen[origins]])
    for name in list(groups):
        groups.setdefault(identifier(name), groups[name])
    if mixed:
        simplices = "triangles" if dimension == 2 else "tetrahedra"
        notify(f"{path} has mixed cells, prisms or pyramids. They were split into {len(kept):,} {simplices}.")
    return Mesh(points, oriented(points, cells[kept], path), groups)


def _facet_groups(contents: _Contents, mesh: Mesh, numbers: Indices, path: Path) -> dict[str, Indices]:
    corners = mesh.dimension if mesh.simplices else 2 ** (mesh.dimension - 1)
    groups = {}
    for name, blocks in contents.facet_groups.items():
        parts = [split_facets(numbers[block]) if mesh.simplices else numbers[block] for block in blocks]
        fitting = [part for part in parts if part.shape[1] == corners]
        facets = np.concatenate([np.zeros((0, corners), dtype=np.int32), *fitting])
        facets = facets[facets.min(axis=1) >= 0]
        facets = facets[find_owners(mesh, facets) >= 0]
        if stray := sum(map(len, parts)) - len(facets):
            notify(
                f"{path}: {stray:,} facets of {name!r} belong to no cell and are left out. "
                "To use them, embed them in the domain and mesh again."
            )
        if len(facets):
            groups[name] = facets[np.sort(distinct(facets)[0])]
    if contents.node_groups:
        outer = outer_facets(mesh)
        for name, nodes in contents.node_groups.items():
            facets = outer[np.isin(outer, numbers[nodes]).all(axis=1)]
            if len(facets):
                groups.setdefault(name, facets)
    return groups
