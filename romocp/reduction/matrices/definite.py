"""Whether a symmetric matrix is definite, by the signs of its pivots (Sylvester's law of inertia)."""

from typing import Any

import numpy as np
from scipy import sparse

from romocp.affine.sums import AffineSum
from romocp.arrays import Sparse
from romocp.truth.linear.factors import diagonal_lu
from romocp.truth.positive import Solve

_ROUNDING = 1e-13


def definite_solver(matrix: Sparse) -> Solve | None:
    """The inverse of a positive definite matrix; None for any other."""
    if not (matrix.diagonal() > 0).all():
        return None
    try:
        factors = diagonal_lu(matrix)
    except RuntimeError:
        return None
    pivots = factors.U.diagonal()[factors.perm_c]
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return factors.solve if on_diagonal and (pivots > _ROUNDING / 10 * matrix.diagonal()).all() else None


def is_semidefinite(matrix: Sparse) -> bool:
    """Positive semidefinite, up to rounding in the entries."""
    diagonal, sizes = matrix.diagonal(), abs(matrix).sum(axis=1)
    if np.all(sizes <= (2 + _ROUNDING) * diagonal):
        return True
    shifted, used = matrix + sparse.diags_array(_ROUNDING * sizes), np.flatnonzero(sizes)
    return definite_solver(shifted[used][:, used]) is not None


def sign_of(matrix: Sparse) -> int:
    """1 or -1 for a semidefinite matrix, and 0 for an indefinite one."""
    sign = 1 if matrix.diagonal().sum() >= 0 else -1
    return sign if is_semidefinite(sign * matrix) else 0


def magnitudes(terms: AffineSum) -> Any:
    """The blocks' absolute values, summed: zero only where the sum is zero for all weights."""
    first, *rest = map(abs, terms.blocks)
    return sum(rest, first)
