"""What empirical interpolation leaves out of a coefficient."""

from dataclasses import dataclass

from romocp.arrays import Array, Batched, Sparse
from romocp.expressions.tree import Expression


@dataclass(frozen=True, eq=False)
class InterpolationError:
    """An estimate, not a bound, of the largest error over the mesh, relative to the coefficient's scale.

    It compares interpolant and coefficient at a few check points, and was calibrated on fresh samples.
    """

    weights: tuple[Expression, ...]
    """The coefficient at the interpolation points, then at the check points."""
    checks: Array
    """From the weights to the errors at the check points, safety factor included."""
    floor: float
    """What the check points may miss, as a share of the largest weight."""

    def at(self, weights: Array) -> Batched:
        return abs(self.checks @ weights).max(axis=0, initial=0.0) + self.floor * abs(weights).max(axis=0)


@dataclass(frozen=True, eq=False)
class Remainder:
    """The error in one block. With d the estimate, it changes `v' block w` by at most d |v| |w|.

    The norms are those of `test` and `trial`. Where a side is not a function of the state space, its
    matrix is None, and the side counts as the number 1 on a support of measure `volume`.
    """

    block: str
    """A field of `ControlBlocks`."""
    place: str
    error: InterpolationError
    test: Sparse | None
    trial: Sparse | None
    volume: float
