"""Fields from files: cell values on a regular grid over the mesh's bounding box."""

from collections.abc import Callable

import numpy as np

from romocp.arrays import Array
from romocp.description.checking import refuse
from romocp.description.description import Description
from romocp.errors import InputError
from romocp.fem.quadrature import Support
from romocp.files.grids import read_grid
from romocp.meshes.mesh import Mesh

Source = Callable[[Support], Array]
"""A function in space: its values at a support's quadrature points, in an array that broadcasts."""


def file_field(key: str, description: Description, mesh: Mesh) -> Source:
    table, place = description.tables.fields[key], f"[fields] {key}"
    refuse(
        table, ["length", "sigma", "terms", "smoothness"], place, "only a random field has this. Remove it."
    )

    def read() -> Array:
        path = description.inputs.path(table.file or "", place)
        return read_grid(path, table.shape, table.keyword, table.layer, table.flip, place)

    grid: Array = description.inputs.get(f"field {key}", read)
    if grid.ndim > mesh.dimension:
        grid = grid[:, :, 0] if grid.shape[2] == 1 else grid.squeeze()
    if grid.ndim == 3 > mesh.dimension:
        raise InputError(
            f"{place}: the field has {grid.shape[2]} layers but the mesh is flat. Add layer = 1."
        )
    grid = grid.reshape(grid.shape + (1,) * (mesh.dimension - grid.ndim))
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)

    def sample(support: Support) -> Array:
        index = []
        for axis in range(grid.ndim):
            count = np.size(grid, axis)
            share = (support.interpolate(mesh.points[:, axis]) - low[axis]) / (high[axis] - low[axis])
            index.append(np.clip((share * count).astype(np.int32), 0, count - 1))
        values = grid[tuple(index)]
        return values[:, :1].copy() if np.all(values == values[:, :1]) else values

    return sample
