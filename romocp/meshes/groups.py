"""The named groups of a mesh file, from the many ways in which formats store them."""

import keyword
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from romocp.arrays import Indices
from romocp.errors import notify
from romocp.meshes.gmsh import GmshFile, Tag

Members = dict[int, Indices]
"""Cell numbers within each of meshio's cell blocks."""

_MOST_VALUES = 1000
_ENTITIES = ("point", "curve", "surface", "volume")
_FORMAT_TAGS = re.compile(r"gmsh:physical|avsucd:material|netgen:index|su2:tag|cell_tags|\w+:ref")

# Bit i of scikit-fem's mask marks facet i of its own reference cell, given here in VTK's corner numbers.
_SKFEM_FACETS = {
    (2, 3): [[0, 1], [1, 2], [0, 2]],
    (2, 4): [[0, 1], [1, 2], [2, 3], [0, 3]],
    (3, 4): [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    (3, 8): [[0, 4, 7, 3], [0, 3, 2, 1], [0, 1, 5, 4], [3, 7, 6, 2], [4, 5, 6, 7], [1, 2, 6, 5]],
}


def tagged_groups(contents: Any, gmsh: GmshFile | None, dimension: int) -> dict[tuple[int, str], Members]:
    """The groups of a `meshio.Mesh`, by dimension and name."""
    groups: dict[tuple[int, str], Members] = defaultdict(dict)
    for name, block, members in _memberships(contents, gmsh, dimension):
        if len(members):
            group = groups[contents.cells[block].dim, name]
            group[block] = np.union1d(group.get(block, members), members)
    return dict(groups)


def skfem_boundaries(contents: Any, block: int, cells: Indices, dimension: int) -> dict[str, Indices]:
    """The facets that scikit-fem marks by a bit mask on each cell."""
    boundaries = {}
    for key, masks in contents.cell_data.items():
        if key.startswith("skfem:b:"):
            sides = _SKFEM_FACETS[dimension, cells.shape[1]]
            marked = masks[block].astype(int).reshape(-1, 1) >> np.arange(len(sides)) & 1
            boundaries[key.removeprefix("skfem:b:")] = cells[:, sides][marked == 1]
    return boundaries


def identifier(name: str) -> str:
    """`name` as an expression can spell it."""
    word = re.sub(r"\W+", "_", name.strip())
    if not word[:1].isidentifier():
        word = f"region_{word}"
    return f"{word}_" if keyword.iskeyword(word) else word


def _memberships(contents: Any, gmsh: GmshFile | None, dimension: int) -> Iterator[tuple[str, int, Indices]]:
    names = gmsh.names if gmsh else _field_names(contents)
    families = getattr(contents, "cell_tags", {})  # MED: the groups that each number belongs to
    arrays = dict(contents.cell_data)
    entities = arrays.pop("gmsh:geometrical", None)
    physical = bool(gmsh and gmsh.entities) or any(tags.any() for tags in arrays.get("gmsh:physical", []))
    for block, cells in enumerate(contents.cells):
        prefix = {dimension: "region", dimension - 1: "boundary"}.get(cells.dim, _ENTITIES[cells.dim])
        if gmsh and entities:
            present = set(np.unique(entities[block]).tolist())
            for tag, parts in gmsh.entities.items():
                if tag[0] == cells.dim and present.intersection(parts):
                    inside = np.isin(entities[block], parts)
                    yield names.get(tag) or f"{prefix}_{tag[1]}", block, np.flatnonzero(inside)
        if entities and not physical and cells.dim >= dimension - 1:
            for number, members in _by_value(entities[block]):
                if number > 0:
                    yield f"{_ENTITIES[cells.dim]}_{number}", block, members
        for key, blocks in arrays.items():
            values = blocks[block]
            if key.startswith("skfem:s:"):
                yield key.removeprefix("skfem:s:"), block, np.flatnonzero(values)
            elif key.startswith("skfem:") or values.size != len(cells):
                continue
            elif _FORMAT_TAGS.fullmatch(key):
                for number, members in _by_value(values):
                    default = [f"{prefix}_{_digits(number)}"] if number or key != "gmsh:physical" else []
                    own = names.get((cells.dim, number))
                    if own or cells.dim >= dimension - 1:
                        for name in [own] if own else families.get(number) or default:
                            yield name, block, members
            elif values.dtype.kind in "iub" and cells.dim >= dimension - 1:
                different = len(np.unique(values))
                if different == len(cells) > 16:  # a number for each cell
                    continue
                if different > _MOST_VALUES:
                    notify(f"The cell array {key!r} has over {_MOST_VALUES} values, so it gives no groups.")
                    continue
                for number, members in _by_value(values):
                    yield f"{identifier(key)}_{_digits(number)}", block, members
    for name, blocks in contents.cell_sets.items():
        if not name.startswith("gmsh:"):
            for block, members in enumerate(blocks):
                if members is not None:
                    yield name, block, np.asarray(members, dtype=int)


def _by_value(values: Indices) -> Iterator[tuple[int, Indices]]:
    order = np.argsort(values.ravel(), kind="stable")
    numbers, starts = np.unique(values.ravel()[order], return_index=True)
    return zip(map(int, numbers), np.split(order, starts[1:]), strict=False)


def _digits(number: int) -> str:
    return str(number).replace("-", "minus_")


def _field_names(contents: Any) -> dict[Tag, str]:
    """Names that Netgen's files, and files converted from Gmsh's, keep as name: [number, dimension]."""
    pairs = {name: np.ravel(value) for name, value in contents.field_data.items()}
    return {
        (int(pair[1]), int(pair[0])): name
        for name, pair in pairs.items()
        if len(pair) == 2 and pair.dtype.kind in "iu"
    }
