"""Sparse matrices in the form that SuperLU and pyamg want."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from romocp.arrays import Sparse


def diagonal_lu(matrix: Sparse, threshold: float = 0.0) -> Any:
    """Sparse LU in a symmetric ordering. It leaves the diagonal only for a pivot below the threshold."""
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=threshold, options=options)


def compact(matrix: Sparse) -> Sparse:
    """The matrix by rows with 32-bit indices. It shares the entries where it can."""
    matrix = sparse.csr_array(matrix)
    indices, starts = (array.astype(np.int32, copy=False) for array in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data, indices, starts), shape=matrix.shape)
