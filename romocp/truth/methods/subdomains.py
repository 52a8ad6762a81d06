"""Subdomains as sets of free nodes, and their control problems, factored once and solved in threads."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from romocp.arrays import Array, Indices, Sparse
from romocp.errors import InputError
from romocp.meshes.partition import incidence, partition
from romocp.threads import cores
from romocp.truth.blocks import Blocks
from romocp.truth.linear.krylov import Map
from romocp.truth.system import OptimalitySystem

Parts = int | Sequence[int] | None

_TASK_NODES = 10_000


def cell_parts(system: OptimalitySystem, parts: Parts, name: str) -> tuple[Sparse, Sparse]:
    """Subdomains x cells, and cells x free nodes, with a one for each member."""
    mesh = system.mesh
    if mesh is None or system.free is None:
        raise InputError(f"The solver '{name}' needs a mesh to divide. Use 'multigrid', 'minres' or 'auto'.")
    if parts is None:
        parts = min(max(4, len(system.free) // (2500 if mesh.dimension == 2 else 1000)), len(mesh.cells))
    labels = partition(mesh, parts)
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    return members, incidence(mesh)[:, system.free]


class Copies:
    """One copy of a node for each subdomain that holds it. The copies of a subdomain follow each other."""

    def __init__(self, members: Sparse) -> None:
        members = sparse.csr_array(members).sorted_indices()
        self.nodes, self.starts = members.indices, members.indptr
        self.parts = np.repeat(np.arange(members.shape[0]), np.diff(self.starts))
        self.both = np.concatenate([self.nodes, self.nodes + members.shape[1]])
        """For a state and then an adjoint."""
        self._size = members.shape[1]

    def local(self, matrix: Sparse) -> Sparse:
        """The block diagonal matrix of the subdomains' rows and columns."""
        rows = sparse.csr_array(matrix)[self.nodes].tocoo()
        keys, wanted = self.parts * self._size + self.nodes, self.parts[rows.row] * self._size + rows.col
        columns = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        kept = keys[columns] == wanted
        return sparse.csr_array((rows.data[kept], (rows.row[kept], columns[kept])), shape=(len(keys),) * 2)

    def add(self, values: Array) -> Array:
        """The sum over the copies of each node, of a state and then an adjoint."""
        return np.bincount(self.both, values, 2 * self._size)


def local_solver(blocks: Blocks, starts: Indices) -> Map:
    """The inverse of block diagonal `blocks`. Small subdomains share a task, whatever the number of cores."""
    cuts = np.unique([*starts[np.searchsorted(starts, np.arange(0, blocks.size, _TASK_NODES))], blocks.size])
    spans = [slice(*ends) for ends in pairwise(cuts)]
    inverses = _in_threads(lambda span: blocks.map(lambda matrix: matrix[span, span]).factor(), spans)

    def solve(loads: Array) -> Array:
        pairs = loads.reshape(2, blocks.size, *loads.shape[1:])
        solution = np.empty_like(pairs)

        def task(index: int) -> None:
            own = pairs[:, spans[index]]
            solution[:, spans[index]] = inverses[index](np.concatenate(own)).reshape(own.shape)

        _in_threads(task, range(len(spans)))
        return solution.reshape(loads.shape)

    return solve


def _in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """SuperLU releases the interpreter's lock."""
    items = list(items)
    if len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))
