"""Quadrature on a set of cells, facets or nodes, and the shape functions at its points."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from romocp.arrays import Array, Indices
from romocp.meshes.mesh import Mesh

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_ELEMENTS = {  # by dimension and corners: scikit-fem's element, and the corners in VTK order
    (1, 2): ("ElementLineP1", [(0,), (1,)]),
    (2, 3): ("ElementTriP1", [(0, 0), (1, 0), (0, 1)]),
    (2, 4): ("ElementQuad1", _SQUARE),
    (3, 4): ("ElementTetP1", [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]),
    (3, 8): ("ElementHex1", [(*corner, height) for height in (0, 1) for corner in _SQUARE]),
}


@dataclass(frozen=True, eq=False)
class Shapes:
    """The functions of a finite element space on a support, at its quadrature points."""

    numbers: Indices
    """Elements x local functions: the unknown that each belongs to."""
    size: int
    values: Array
    """Points x local functions."""
    gradients: Array | None = None
    """Reference axes x points x local functions."""


@dataclass(frozen=True, eq=False)
class Support:
    """Cells, facets or single nodes to integrate over. Data there are arrays of elements x points."""

    mesh: Mesh
    elements: Indices
    """Elements x corners."""
    owners: Indices
    """The cell that each element is, or lies on."""
    dimension: int
    degree: int = 2
    """Of the polynomials that are integrated exactly; 0 gives the centroid alone, and -1 the corners."""

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def is_cells(self) -> bool:
        return self.dimension == self.mesh.dimension

    @property
    def rule(self) -> tuple[Array, Array]:
        """The reference points (axes x points) and their weights."""
        return _reference(self.dimension, self.elements.shape[1], self.degree)[:2]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.rule[1])

    @cached_property
    def nodal(self) -> Shapes:
        """The P1 or Q1 functions of the mesh."""
        values, gradients = _reference(self.dimension, self.elements.shape[1], self.degree)[2:]
        return Shapes(self.elements, len(self.mesh.points), values, gradients)

    def constants(self, numbers: Any, size: int) -> Shapes:
        """One constant function on each element, with the given number or numbers."""
        numbers = np.broadcast_to(np.asarray(numbers, dtype=np.int32), len(self))
        return Shapes(numbers[:, None], size, np.ones((self.shape[1], 1)))

    def part(self, selection: Any) -> "Support":
        return replace(self, elements=self.elements[selection], owners=self.owners[selection])

    def interpolate(self, nodal_values: Array) -> Array:
        return nodal_values[self.elements] @ self.nodal.values.T

    def jacobians(self, selection: Any = slice(None), points: Array | None = None) -> Array:
        """Elements x points x axes x reference axes, of the mesh or of other coordinates for its nodes.

        An axis along which they do not vary has length one.
        """
        gradients: Any = self.nodal.gradients
        corners = self.elements[selection]
        if points is None and self.is_cells and self.mesh.grid and not self.mesh.simplices:
            corners, gradients = self.mesh.cells[:1], gradients[:, :1]
        elif corners.shape[1] == self.dimension + 1:
            gradients = gradients[:, :1]
        located = (self.mesh.points if points is None else points)[corners]
        return np.einsum("eni,rqn->eqir", located - located[:, :1], gradients, optimize=True)

    @cached_property
    def weights(self) -> Array:
        """The measure that each point stands for; it broadcasts to elements x points."""
        if self.is_cells and self.mesh.grid:  # all have the same size
            return abs(np.linalg.det(self.jacobians(slice(1)))) * self.rule[1]
        jacobians = self.jacobians()
        if self.is_cells:
            return abs(np.linalg.det(jacobians)) * self.rule[1]
        return np.sqrt(np.linalg.det(np.swapaxes(jacobians, -1, -2) @ jacobians)) * self.rule[1]

    @property
    def sizes(self) -> Array:
        """Each element's measure."""
        return np.broadcast_to(self.weights.sum(axis=1), len(self))


def reference_corners(dimension: int, corners: int) -> Array:
    """Corners x axes of the reference element, in the order of a mesh's cells."""
    return np.array(_ELEMENTS[dimension, corners][1], dtype=float)


@cache
def _reference(dimension: int, corners: int, degree: int) -> tuple[Array, Array, Array, Array]:
    if dimension == 0:
        return np.zeros((0, 1)), np.ones(1), np.ones((1, 1)), np.zeros((0, 1, 1))
    import skfem

    element, vertices = (
        getattr(skfem, _ELEMENTS[dimension, corners][0])(),
        reference_corners(dimension, corners),
    )
    points, weights = skfem.quadrature.get_quadrature(element, max(degree, 2))
    if degree == 0:
        points, weights = vertices.mean(axis=0)[:, None], weights.sum(keepdims=True)
    if degree == -1:
        points, weights = vertices.T, np.full(corners, weights.sum() / corners)
    order = [int(np.argmin(abs(element.doflocs - vertex).sum(axis=1))) for vertex in vertices]
    values, gradients = zip(*(element.lbasis(points, index) for index in order), strict=True)
    return points, weights, np.stack(values, axis=-1), np.stack(gradients, axis=-1)
