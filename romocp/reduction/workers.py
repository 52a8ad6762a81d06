"""Parallel work through joblib."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from romocp.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    """`jobs` workers on this machine; None stands for one on each core."""

    jobs: int | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and (
            not hasattr(self.jobs, "__index__") or (self.jobs < 1 and self.jobs != -1)
        ):
            raise InputError(
                f"jobs must be a positive whole number, or -1 for all cores; found {self.jobs!r}."
            )

    def run(self, tasks: Iterable[Callable[[], T]], heavy: bool = False) -> Iterator[T]:
        """The tasks' results in order. `heavy` tasks repay the start of processes; others run in threads."""
        from joblib import Parallel, delayed

        pool = Parallel(self.jobs or -1, prefer="processes" if heavy else "threads", return_as="generator")
        return pool(delayed(task)() for task in tasks)
