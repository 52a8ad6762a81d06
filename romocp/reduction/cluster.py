"""joblib's Dask back end, with a lost worker or scheduler turned into an error instead of a long wait."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from joblib._dask import DaskDistributedBackend

from romocp.errors import ConvergenceError, InputError

CONNECTION_SECONDS = 10
WORKER_SECONDS = 60

_RESUME = "Run again once the cluster is back; a build with a checkpoint resumes where it stopped."


class _Backend(DaskDistributedBackend):
    def effective_n_jobs(self, n_jobs: int) -> int:
        return max(2, sum(self.client.nthreads().values()))  # with one, joblib would work locally

    def submit(self, func: Any, callback: Callable[[Any], None]) -> Future[Any]:
        """joblib does not report a task that the cluster gave up on, and would wait for it for ever."""
        future: Future[Any] = super().submit(func, callback) if self.client.status == "running" else Future()
        if self.client.status != "running" and not future.done():
            future.set_exception(OSError("the scheduler is gone"))
        future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        if isinstance(out, BaseException):
            cause = (str(out).splitlines() or [""])[0][:200]
            raise ConvergenceError(f"The Dask cluster lost a task ({type(out).__name__}: {cause}). {_RESUME}")
        return super().retrieve_result_callback(out)


@contextmanager
def connection(address: str) -> Iterator[Callable[[], Any]]:
    """Makes joblib back ends on the scheduler's workers, while the context lasts."""
    try:
        import dask
        from distributed import Client
    except ImportError:
        raise InputError('A scheduler needs Dask. Install it with: pip install "romocp[cluster]"') from None

    try:
        client = Client(address.strip(), timeout=CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as fault:
        raise InputError(
            f"No Dask scheduler answers at '{address}' ({fault}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The Dask scheduler at {address} has no worker. Start some with `dask worker {address}`."
            ) from None
        yield lambda: _Backend(client=client)
