"""Classical algebraic multigrid from pyamg's kernels, none of which draws random numbers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pyamg import amg_core
from scipy import sparse

from romocp.arrays import Array, Sparse
from romocp.truth.linear.cycles import Cycle, Level, gauss_seidel
from romocp.truth.linear.factors import compact, diagonal_lu
from romocp.truth.linear.krylov import Map

COARSEST = 500
_JUMP = 8.5  # above the 8 between a corner and the inside of a box
_STRONG = 0.3  # above the 1/4 of the diagonal neighbours in a stretched bilinear cell


@dataclass(frozen=True, eq=False)
class Amg:
    """An approximate inverse. For a symmetric semidefinite matrix it is symmetric and positive definite."""

    matrices: tuple[Sparse, ...]
    prolongations: tuple[Sparse, ...]
    cycles: int = 1
    sweeps: int = 1

    def __call__(self, loads: Array) -> Array:
        return self._cycle(loads)

    @cached_property
    def transposed(self) -> "Amg":
        """The exact transpose of this map."""
        return replace(self, matrices=tuple(compact(matrix.T) for matrix in self.matrices))

    @cached_property
    def _cycle(self) -> Cycle:
        levels = tuple(
            Level(matrix, gauss_seidel(matrix, self.sweeps), up.__matmul__, up.T.__matmul__)
            for matrix, up in zip(self.matrices, self.prolongations, strict=False)
        )
        return Cycle(levels, _coarsest_inverse(self.matrices[-1]), repeats=self.cycles)


def amg(matrix: Sparse, cycles: int = 1, sweeps: int = 1, coarsest: int = COARSEST) -> Amg:
    """V-cycles for a real matrix of diffusion, reaction and mild convection. It may be singular."""
    matrices, prolongations = [compact(matrix)], []
    careful = rough(matrices[0]) | (matrix.nnz <= 10 * matrix.shape[0])
    while matrices[-1].shape[0] > coarsest:
        prolongations.append(interpolation(matrices[-1], careful))
        careful = abs(prolongations[-1]).T @ careful > 0
        matrices.append(galerkin(matrices[-1], prolongations[-1]))
    return Amg(tuple(matrices), tuple(prolongations), cycles, sweeps)


def galerkin(matrix: Sparse, prolongation: Sparse) -> Sparse:
    return compact(compact(prolongation.T) @ (matrix @ prolongation))


def rough(matrix: Sparse) -> Array:
    """Which nodes lie at a jump of the coefficient, judged by the diagonal."""
    diagonal = abs(matrix.diagonal())
    nearby = np.maximum.reduceat(np.append(diagonal[matrix.indices], 0.0), matrix.indptr[:-1])
    below = nearby > _JUMP * diagonal
    return abs(matrix) @ below > 0 if below.any() else below


def interpolation(matrix: Sparse, careful: Array) -> Sparse:
    """Ruge and Stüben's prolongation. It has no columns where smoothing alone is enough.

    Their second pass, which adds coarse nodes, runs on the `careful` nodes only. Without it jumps cost ten
    times the iterations; with it everywhere, the levels in 3D take three times the memory.
    """
    size, starts, columns = matrix.shape[0], matrix.indptr, matrix.indices
    rows = np.repeat(np.arange(size, dtype=np.int32), np.diff(starts))
    pull = np.where(rows == columns, 0.0, -matrix.data)
    strongest = np.maximum.reduceat(np.append(pull, 0.0), starts[:-1])
    limit = np.maximum(_STRONG * strongest, 1e-3 * abs(matrix.diagonal())) + 1e-300
    kept = np.flatnonzero(pull >= limit[rows])
    del rows, pull
    strong = compact(
        sparse.csr_array(
            (matrix.data[kept], columns[kept], np.searchsorted(kept, starts)), shape=matrix.shape
        )
    )
    reverse = compact(strong.T)
    graph = strong.indptr, strong.indices
    coarse = np.empty(size, np.int32)
    amg_core.rs_cf_splitting(size, *graph, reverse.indptr, reverse.indices, np.zeros(size, np.int32), coarse)
    if careful.any():
        near = compact(sparse.diags_array(1.0 * careful) @ strong)
        amg_core.rs_cf_splitting_pass2(size, near.indptr, near.indices, coarse)
    if not 0 < coarse.sum() < size:
        return sparse.csr_array((size, 0))
    pointers = np.empty(size + 1, np.int32)
    amg_core.rs_classical_interpolation_pass1(size, *graph, coarse, pointers)
    indices, weights = np.empty(pointers[-1], np.int32), np.empty(pointers[-1])
    amg_core.rs_classical_interpolation_pass2(
        size, starts, columns, matrix.data, *graph, strong.data, coarse, pointers, indices, weights, True
    )
    weights[~np.isfinite(weights)] = 0.0
    return sparse.csr_array((weights, indices, pointers), shape=(size, int(coarse.sum())))


def _coarsest_inverse(matrix: Sparse) -> Map:
    """A shift at the level of rounding keeps the factors of a singular matrix finite and definite."""
    if not matrix.shape[0]:
        return np.copy
    diagonal = abs(matrix.diagonal())
    factors = diagonal_lu(matrix + sparse.diags_array(np.where(diagonal > 0, 1e-13 * diagonal, 1.0)), 1e-3)
    return lambda b: (
        factors.solve(b.real) + 1j * factors.solve(b.imag) if np.iscomplexobj(b) else factors.solve(b)
    )
