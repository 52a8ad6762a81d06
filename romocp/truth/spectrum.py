"""Upper limits on the eigenvalues of symmetric pencils, for the constants of the error bound."""

from typing import Any

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal

from romocp.arrays import Sparse
from romocp.errors import ConvergenceError
from romocp.truth.positive import Solve

_DENSE = 80
_LEAST_STEPS = 20
_MOST_STEPS = 400
_ACCURACY = 2e-3
_MARGIN = 0.02


def eigenvalue_range(matrix: Any, norm: Sparse, solve: Solve, floor: float = 0.0) -> tuple[float, float]:
    """Limits below and above all `lambda` with `matrix v = lambda norm v`, where `solve` inverts `norm`.

    Lanczos runs from a random start until the extreme Ritz values have settled, and each is then moved
    outward by a margin of ten times that accuracy, relative to the largest or to `floor`.
    """
    return _lanczos(matrix, norm, solve, floor, ends=[0, -1])


def largest_eigenvalue(matrix: Any, norm: Sparse, solve: Solve) -> float:
    """The upper limit of `eigenvalue_range`, for a semidefinite matrix."""
    return max(_lanczos(matrix, norm, solve, 0.0, ends=[-1])[1], 0.0)


def _lanczos(matrix: Any, norm: Sparse, solve: Solve, floor: float, ends: list[int]) -> tuple[float, float]:
    size = norm.shape[0]
    if size <= _DENSE:
        values = eigh(matrix @ np.eye(size), norm.toarray(), eigvals_only=True)
        margin = 1e-6 * abs(values).max()
        return float(values[0] - margin), float(values[-1] + margin)
    functional = np.random.default_rng(0).standard_normal(size) * np.sqrt(norm.diagonal())
    vector = solve(functional)
    length, previous = np.sqrt(vector @ functional), np.zeros(size)
    diagonal, off_diagonal, history = [], [], []
    for step in range(1, _MOST_STEPS + 1):
        vector, functional = vector / length, functional / length
        following = matrix @ vector - length * previous
        diagonal.append(vector @ following)
        previous, functional = functional, following - diagonal[-1] * functional
        vector = solve(functional)
        length = np.sqrt(max(vector @ functional, 0.0))
        values = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal), eigvals_only=True)
        scale = max(abs(values).max(), floor)
        history.append(values[ends])
        settled = step >= _LEAST_STEPS and abs(history[-1] - history[step // 2]).max() <= _ACCURACY * scale
        if settled or length <= 1e-12 * scale:
            return float(values[0] - _MARGIN * scale), float(values[-1] + _MARGIN * scale)
        off_diagonal.append(length)
    raise ConvergenceError(
        f"An eigenvalue that the error bound needs did not settle in {_MOST_STEPS} steps. "
        "Check that the mesh has no degenerate cells and that the contrast is below 1e12."
    )
