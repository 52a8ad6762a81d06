"""Running local problems as tasks of a useful size."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from romocp.arrays import Array
from romocp.multiscale.patches import Block

LocalProblem = Callable[[], Sequence[Block]]
"""It holds the data of its own patch and no more."""

_CELLS_OF_A_TASK = 15_000
_CELLS_OF_OVERHEAD = 500
_CORNER_PAIRS_FOR_PROCESSES = 600_000


class Run(Protocol):
    """Calls each task, and yields the results in order. See `romocp.reduction.workers.Workers.run`."""

    def __call__(
        self, tasks: Iterable[Callable[[], Any]], heavy: bool = False, name: str = ""
    ) -> Iterator[Any]: ...


def in_turn(tasks: Iterable[Callable[[], Any]], heavy: bool = False, name: str = "") -> Iterator[Any]:
    """A `Run` without workers."""
    return (task() for task in tasks)


@dataclass(frozen=True)
class Stage:
    """One pass over the patches."""

    run: Run
    name: str
    heavy: bool

    @staticmethod
    def first(run: Run, corner_pairs: float) -> "Stage":
        """`corner_pairs` counts the entries of the mesh's element matrices, over all passes."""
        return Stage(run, "patches", corner_pairs > _CORNER_PAIRS_FOR_PROCESSES)

    def part(self, name: object) -> "Stage":
        return replace(self, name=f"{self.name} {name}")

    def blocks(self, work: Iterable[tuple[int, LocalProblem]]) -> Iterator[Block]:
        """The blocks of all problems in order. Each problem comes with its number of cells."""
        for packed in self.run(_bundles(work), self.heavy, self.name):
            yield from _unpacked(**packed)


def _bundles(work: Iterable[tuple[int, LocalProblem]]) -> Iterator[Callable[[], dict[str, Array]]]:
    bundle, load = [], 0
    for cells, problem in work:
        bundle.append(problem)
        load += cells + _CELLS_OF_OVERHEAD
        if load >= _CELLS_OF_A_TASK:
            yield partial(_packed, bundle)
            bundle, load = [], 0
    if bundle:
        yield partial(_packed, bundle)


def _packed(problems: list[LocalProblem]) -> dict[str, Array]:
    """A few long arrays are quicker to send and to store than many short ones."""
    blocks = [block for problem in problems for block in problem()]
    return {
        "shapes": np.array([(len(block.nodes), len(block.columns)) for block in blocks]),
        "nodes": np.concatenate([block.nodes for block in blocks]),
        "columns": np.concatenate([block.columns for block in blocks]),
        "values": np.concatenate([block.values.T.ravel() for block in blocks]),
    }


def _unpacked(shapes: Array, nodes: Array, columns: Array, values: Array) -> Iterator[Block]:
    ends = np.cumsum(np.column_stack([shapes, shapes.prod(axis=1)]), axis=0)[:-1].T
    pieces = (np.split(array, at) for array, at in zip((nodes, columns, values), ends, strict=True))
    for own_nodes, own_columns, own_values in zip(*pieces, strict=True):
        yield Block(own_nodes, own_columns, own_values.reshape(len(own_columns), len(own_nodes)).T)
