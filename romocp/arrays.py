"""Names for the array types used throughout."""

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
