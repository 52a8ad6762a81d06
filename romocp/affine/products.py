"""Sparse products that keep their accuracy in media of high contrast."""

import numpy as np

from romocp.arrays import Array, Sparse


class AccurateProduct:
    """`matrix @ v` as `sum_j a_ij (v_j - v_i) + (row sum)_i v_i`, for a square matrix.

    Where diffusion is 1e8 times its surroundings the solution is almost constant, and the plain product
    loses eight digits to cancellation. Worse, rounding leaves each row a small sum, which acts as a
    reaction. Here differences come first, and a row sum at the level of rounding counts as zero.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix = matrix.tocsr()
        self._counts = np.diff(matrix.indptr)
        self._filled = np.flatnonzero(self._counts)
        sums = self._add_rows(matrix.data)
        self.row_sums = np.where(abs(sums) <= 2e-15 * self._add_rows(abs(matrix.data)), 0.0, sums)

    def __matmul__(self, vectors: Array) -> Array:
        if vectors.ndim == 2:
            return (
                np.array([self @ np.ascontiguousarray(v) for v in vectors.T]).reshape(vectors.shape[::-1]).T
            )
        differences = vectors.take(self._matrix.indices)
        differences -= np.repeat(vectors, self._counts)
        differences *= self._matrix.data
        return self._add_rows(differences) + self.row_sums * vectors

    def _add_rows(self, entries: Array) -> Array:
        sums = np.zeros(len(self._counts))
        sums[self._filled] = np.add.reduceat(entries, self._matrix.indptr[self._filled])
        return sums


def nearly_equal(first: Sparse, second: Sparse) -> bool:
    """Whether two matrices agree to rounding, row by row."""
    difference, size = abs(first - second).sum(axis=1), abs(first).sum(axis=1)
    return bool(np.all(difference <= 1e-14 * size))
