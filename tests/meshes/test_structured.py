import numpy as np
import pytest
import skfem

from romocp.errors import InputError
from romocp.meshes.structured import grid_mesh
from tests.meshes.measures import SHAPES, box, normals, volumes


@pytest.mark.parametrize("cells", [(3, 2, 4), (1, 1, 1), (1, 5, 1)])
@pytest.mark.parametrize(("dimension", "simplices"), SHAPES)
def test_cells_fill_the_box_and_sides_face_outward(dimension, simplices, cells):
    mesh = box(dimension, simplices, cells)
    assert mesh.cells.dtype == np.int32
    assert volumes(mesh) == pytest.approx(6 / len(mesh.cells))
    names = ["left", "right", *["front", "back"] * (dimension - 2), "bottom", "top"]
    assert list(mesh.facet_groups) == names
    for number, facets in enumerate(mesh.facet_groups.values()):
        axis, end = divmod(number, 2)
        assert (mesh.points[facets, axis] == mesh.points[-end, axis]).all()
        outward = (2 * end - 1) * np.eye(dimension)[axis] * 6 / [3, 2, 1][axis]
        assert normals(mesh, facets).sum(axis=0) == pytest.approx(outward)


@pytest.mark.parametrize("simplices", [False, True])
def test_numbering_is_x_fastest(simplices):
    mesh = grid_mesh([0, 0, 0], [3, 2, 4], [3, 2, 4], simplices)
    assert (mesh.points @ [1, 4, 12] == np.arange(60)).all()
    grid_cells = mesh.points[mesh.cells].mean(axis=1).astype(int) @ [1, 3, 6]
    assert (grid_cells == np.arange(24).repeat(6 if simplices else 1)).all()


def test_triangles_are_those_of_scikit_fem():
    theirs = skfem.MeshTri.init_tensor(np.arange(4.0), np.arange(3.0))
    ours = grid_mesh([0, 0], [3, 2], [3, 2], simplices=True)
    assert sorted(ours.points[ours.cells].sum(axis=1).tolist()) == sorted(
        theirs.p.T[theirs.t.T].sum(axis=1).tolist()
    )


@pytest.mark.parametrize(
    ("low", "high", "cells", "message"),
    [
        ([0, 0], [1, 1], [10**9, 10**30], "limit"),
        ([0, 0], [1, 1], [0, 2], "at least 1"),
        ([0, 0], [1, 1], [2.5, 2], "whole"),
        ([0, 0], [1, 1], [2, 2, 2], "two of each"),
        ([0, 1], [1, 1], [2, 2], "below"),
        ([0, 0], [np.inf, 1], [2, 2], "finite"),
        ([1e16, 0], [1e16 + 2, 1], [8, 2], "round-off"),
    ],
)
def test_bad_grids_are_refused(low, high, cells, message):
    with pytest.raises(InputError, match=message):
        grid_mesh(low, high, cells)
