"""Parallel work through joblib: on the cores of this machine, or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, TypeVar

from romocp.errors import ConvergenceError, InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    """`jobs` workers on this machine (None: one on each core), or the workers of a Dask `scheduler`."""

    jobs: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None and (
            not hasattr(self.jobs, "__index__") or (self.jobs < 1 and self.jobs != -1)
        ):
            raise InputError(
                f"jobs must be a positive whole number, or -1 for all cores; found {self.jobs!r}."
            )
        if self.scheduler is not None and not (isinstance(self.scheduler, str) and self.scheduler.strip()):
            raise InputError(
                f"scheduler must be the address that `dask scheduler` prints; found {self.scheduler!r}."
            )

    def run(self, tasks: Iterable[Callable[[], T]], heavy: bool = False) -> Iterator[T]:
        """The tasks' results in order. `heavy` tasks repay the start of processes; others run in threads.

        Tasks are drawn a few ahead of the workers, possibly by another thread. BLAS rounds differently
        with each number of threads, so every task gets one, and so does the caller while it iterates.
        """
        from joblib import Parallel, delayed

        with _BLAS.single(), ExitStack() as stack:
            options: dict[str, Any] = {"backend": "loky" if heavy else "threading", "n_jobs": self.jobs or -1}
            if self.scheduler is not None:
                from romocp.reduction.cluster import backend

                options = {"backend": stack.enter_context(backend(self.scheduler)), "n_jobs": -1}
            owner = os.getpid() if self.scheduler is None else None
            pool = Parallel(**options, return_as="generator", batch_size=1, max_nbytes=None)
            try:
                yield from pool(delayed(_Task(task, owner))() for task in tasks)
            except BrokenExecutor as fault:
                raise ConvergenceError(
                    "A worker process was lost, most often for lack of memory. Run again, with fewer jobs "
                    "if it recurs; a build with a checkpoint resumes where it stopped."
                ) from fault


@dataclass(frozen=True)
class _Task(Generic[T]):
    work: Callable[[], T]
    owner: int | None
    """The process that started the workers."""

    def __call__(self) -> T:
        if self.owner == os.getppid():
            _end_with(self.owner)
        with _BLAS.single():
            return self.work()


class _Blas:
    """The limit on BLAS threads holds for a whole process, so the last thread to leave lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def single(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


_BLAS = _Blas()


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (SciPy brings a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _end_with(parent: int) -> None:
    """Make this worker end when its parent is killed, in place of holding its memory for minutes."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.25)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
