"""The one entry to the full-order solvers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from romocp.arrays import Sparse
from romocp.errors import InputError, suggest
from romocp.truth.direct import solve_directly
from romocp.truth.system import OptimalitySystem, Optimum

NAMES = ("auto", "direct")


@dataclass(frozen=True)
class Settings:
    name: str = "auto"
    tolerance: float = 1e-10
    options: Mapping[str, Any] = field(default_factory=dict)
    coarse_space: Sparse | None = field(default=None, compare=False)
    """Free nodes x coarse functions: the coarse level of `schwarz`, in place of its own."""


def solve(system: OptimalitySystem, settings: Settings, start: Optimum | None = None) -> Optimum:
    """The optimum, or `ConvergenceError`. An iterative solver begins at `start`."""
    if settings.name not in NAMES:
        raise InputError(f"Unknown solver '{settings.name}'. {suggest(settings.name, NAMES)}")
    for option in settings.options:
        raise InputError(f"[solver] {option}: the solver '{settings.name}' has no such option. Remove it.")
    return solve_directly(system, settings.tolerance)
