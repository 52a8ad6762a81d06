from dataclasses import replace

import numpy as np
import pytest

from romocp.errors import InputError
from romocp.meshes.mesh import Mesh
from romocp.meshes.topology import distinct, facet_owners, locate, outer_facets
from tests.meshes.measures import SHAPES, box, distorted, node_sets, normals

every_shape = pytest.mark.parametrize(("dimension", "simplices"), SHAPES)


@every_shape
def test_outer_facets_obey_the_divergence_theorem(dimension, simplices):
    mesh = distorted(dimension, simplices)
    facets = outer_facets(mesh)
    assert (normals(mesh, facets) * mesh.points[facets].mean(axis=1)).sum() == pytest.approx(6 * dimension)
    assert node_sets(facets) == node_sets(outer_facets(box(dimension, simplices)))


@every_shape
def test_owners_hold_their_facets(dimension, simplices):
    mesh = box(dimension, simplices)
    facets = outer_facets(mesh)[::-1, ::-1]
    for facet, owner in zip(facets, facet_owners(mesh, facets), strict=True):
        assert set(facet) <= set(mesh.cells[owner])
    assert len(facet_owners(mesh, facets[:0])) == 0


def test_a_diagonal_has_no_owner():
    with pytest.raises(InputError, match="not a facet"):
        facet_owners(box(2, False), np.array([[0, 5]]))


def test_distinct_does_not_overflow():
    top = 2**31 - 1
    rows = np.array([[0, top - 2, top - 1, top], [4, top - 2, top - 1, top], [top, 0, top - 1, top - 2]])
    first, numbers = distinct(rows.astype(np.int32))
    assert first[numbers].tolist() == [0, 1, 0]


@every_shape
def test_weights_reproduce_the_point(dimension, simplices):
    mesh = distorted(dimension, simplices)
    low, high = mesh.points[0], mesh.points[-1]
    inner = np.random.default_rng(1).uniform(low, high, (15, dimension))
    for point in [*inner, *mesh.points[::5], high + 1e-13, low - 1e-13]:
        nodes, weights = locate(mesh, point)
        assert weights.min() >= 0
        assert weights @ mesh.points[nodes] == pytest.approx(point, abs=1e-11)
    assert locate(mesh, high + 1e-6) is None
    assert locate(mesh, high * np.nan) is None


def test_weights_are_bilinear_on_a_kite():
    mesh = Mesh(np.array([[0, 0], [1, 0], [4, 5], [0, 1.0]]), np.array([[0, 1, 2, 3]]))
    for s, t in np.random.default_rng(2).uniform(size=(20, 2)):
        weights = np.array([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
        assert locate(mesh, weights @ mesh.points)[1] == pytest.approx(weights)
    assert locate(mesh, [3, 1]) is None


def test_a_small_mesh_far_from_the_origin():
    mesh = box(2, True)
    mesh = replace(mesh, points=mesh.points * 1e-3 + 5e6)
    assert locate(mesh, mesh.points[-1] * (1 + 2e-16)) is not None
    assert locate(mesh, mesh.points[-1] + 1e-5) is None
