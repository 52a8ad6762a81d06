"""An estimate of dual norms from random probes, for residuals with too many terms for the exact one."""

import numpy as np

from romocp.arrays import Array, Sparse
from romocp.truth.positive import diagonal_lu

_PROBES = 128
_SAFETY = 1.3  # the chance that the estimate falls below the norm is 5e-5 for each sample


class Sketch:
    """For z normal with the covariance X^-1, (z'r)^2 has the mean |r|_X'^2. It stands in for `Orthonormal`."""

    def __init__(self, energy: Sparse) -> None:
        factors = diagonal_lu(energy)
        noise = np.random.default_rng(0).standard_normal((energy.shape[0], _PROBES))
        loads = factors.L @ (np.sqrt(abs(factors.U.diagonal()))[:, None] * noise)
        self._probes = factors.solve(loads[factors.perm_r]).T * (_SAFETY / np.sqrt(_PROBES))

    def add(self, columns: Array) -> tuple[Array, Array]:
        return self._probes @ columns, np.zeros(columns.shape[1])
