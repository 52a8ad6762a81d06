"""Norms of residuals that are linear in products of weights and coefficients."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from romocp.arrays import Array, Indices
from romocp.kernel.lapack import CHUNK_NUMBERS, chunks

if TYPE_CHECKING:
    from romocp.kernel.lanes.norm import PackedNorm

_ONE = np.ones(1)


@dataclass(frozen=True, eq=False)
class ProductNorm:
    """The Euclidean norm of `factor @ v`, where `v[j] = weights[self.weights[j]] * x[self.coefficients[j]]`.

    The coefficient -1 stands for the number 1. `factor` is best upper triangular or trapezoidal: the
    compiled kernel skips the zeros with which its rows begin.
    """

    factor: Array
    weights: Indices
    coefficients: Indices

    def at(self, weights: Array, x: Array, fast: bool) -> Array:
        """The (S,) norms for the (n, S) coefficients `x`."""
        rows, coefficients = self._indices
        if weights.ndim == 1:
            image = self.factor.dot(weights[rows] * np.concatenate((x, _ONE))[coefficients])
            return np.float64(math.sqrt(image.dot(image)))  # type: ignore[return-value]
        if fast and self.factor.size:
            return self._packed.at(weights, x)
        norms = np.empty(weights.shape[1])
        # A wide factor is read once for each chunk, so its chunks must not get too short.
        for chunk in chunks(len(norms), min(len(rows), CHUNK_NUMBERS // 128)):
            products = weights[rows, chunk]
            products *= np.vstack((x[:, chunk], np.ones(products.shape[1])))[coefficients]
            image = self.factor @ products
            norms[chunk] = np.einsum("is,is->s", image, image)
        return np.sqrt(norms, out=norms)

    @cached_property
    def _packed(self) -> "PackedNorm":
        from romocp.kernel.lanes.norm import pack

        return pack(self.factor, *self._indices)

    @cached_property
    def _indices(self) -> tuple[Indices, Indices]:
        return np.array(self.weights, dtype=np.intp), np.array(self.coefficients, dtype=np.intp)
