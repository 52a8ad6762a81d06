"""The array types used throughout, and a few operations that NumPy lacks."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Floating-point numbers, unless the place says otherwise."""

Indices: TypeAlias = NDArray[np.integer[Any]]

Sparse: TypeAlias = Any
"""A `scipy.sparse.csr_array` (SciPy ships no type information)."""

Batched: TypeAlias = Any
"""A number for one sample, or an array whose last axis runs over the samples of a batch."""


def added(terms: Iterable[Any]) -> Any:
    """The sum of at least one term. It does not start from 0, so a lone matrix is not copied."""
    first, *rest = terms
    return sum(rest, first)


def scattered(rows: Array, positions: Indices, length: int) -> Array:
    """An array of `length` rows, with these at their `positions` and zeros elsewhere."""
    whole = np.zeros((length, *rows.shape[1:]))
    whole[positions] = rows
    return whole


def by_columns(function: Callable[[Array], Array], columns: Array) -> Array:
    """A map of vectors that keeps their length, applied to each column. There may be none."""
    return np.array([function(column) for column in columns.T]).reshape(columns.shape[::-1]).T
