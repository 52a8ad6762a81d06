"""Solves with one symmetric positive definite matrix and many right-hand sides."""

from collections.abc import Callable

from romocp.arrays import Array, Sparse
from romocp.truth.linear.factors import diagonal_lu

Solve = Callable[[Array], Array]
"""Takes a vector, or a matrix of columns."""


def positive_solver(matrix: Sparse) -> Solve:
    return diagonal_lu(matrix).solve if matrix.shape[0] else (lambda loads: loads)
