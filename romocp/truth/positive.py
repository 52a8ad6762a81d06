"""Solves with one symmetric positive definite matrix and many right-hand sides."""

from collections.abc import Callable
from typing import Any

from scipy.sparse.linalg import splu

from romocp.arrays import Array, Sparse

Solve = Callable[[Array], Array]
"""Takes a vector, or a matrix of columns."""


def diagonal_lu(matrix: Sparse, threshold: float = 0.0) -> Any:
    """Sparse LU in a symmetric ordering. It leaves the diagonal only for a pivot below the threshold."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=threshold, options=options)


def positive_solver(matrix: Sparse) -> Solve:
    return diagonal_lu(matrix).solve if matrix.shape[0] else (lambda loads: loads)
