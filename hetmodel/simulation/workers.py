"""Where chunks run: on threads, or on Dask."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from hetmodel import _version
from hetmodel.arrays import Array
from hetmodel.errors import DataError, HetmodelError, needs_extra, warn, whole_number
from hetmodel.kernels.runtime.threads import thread_count
from hetmodel.simulation.chunks import Chunk, run_chunk
from hetmodel.simulation.study import Study

Result = Callable[[], dict[str, Array]]  # waits for a chunk's tallies
Submit = Callable[[Study, Chunk], Result]


class _Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client
        with self._reachable():
            self.room = 4 * max(self._threads(), 16)

    def _threads(self) -> int:
        if not (count := sum(self.client.nthreads().values())):
            address = self.client.scheduler.address
            warn(f"The Dask scheduler has no worker. Waiting for one: dask worker {address}")
        return count

    @contextmanager
    def _reachable(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except Exception as error:
            lost = (
                isinstance(error, CancelledError | KilledWorker) or self.client.status != "running"
            )
            if not (lost or type(error).__name__ == "CommClosedError"):
                raise
            raise HetmodelError(
                f"The Dask scheduler or its workers were lost ({type(error).__name__}). Chunks "
                "that "
                "were written are kept: run the same command again to resume."
            ) from None

    def submit(self, study: Study, chunk: Chunk) -> Result:
        import cloudpickle

        wanted = _version.VERSION

        # Nested, and with its work still packed, so that a worker of any release can run it.
        def run(packed: bytes) -> Any:
            import pickle

            import hetmodel

            if hetmodel.__version__ != wanted:
                raise hetmodel.HetmodelError(
                    f"A Dask worker has hetmodel {hetmodel.__version__}, and this machine "
                    f"{wanted}. "
                    "Install the same release everywhere."
                )
            function, *arguments = pickle.loads(packed)
            return function(*arguments)

        with self._reachable():
            packed = cloudpickle.dumps((run_chunk, study, chunk))
            future = self.client.submit(run, packed, pure=False)

        def result() -> dict[str, Array]:
            with self._reachable():
                while True:
                    try:
                        return future.result(timeout=15)
                    except TimeoutError:
                        if future.status == "error":
                            raise
                        self._threads()

        return result


@contextmanager
def executor(
    workers: int | None, client: Any, scheduler: str | None
) -> Iterator[tuple[Submit, int]]:
    """A function that starts a chunk, and how many to keep under way."""
    with ExitStack() as stack:
        if scheduler is not None:
            try:
                from distributed import Client
            except ImportError:
                raise needs_extra("Running on a cluster", "cluster") from None
            try:
                client = stack.enter_context(Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise DataError(
                    f"Cannot reach a Dask scheduler at {scheduler!r}: {error}"
                ) from None
        if client is not None:
            cluster = _Cluster(client)
            yield cluster.submit, cluster.room
        else:
            count = thread_count() if workers is None else whole_number("workers", workers)
            pool = ThreadPoolExecutor(count, "hetmodel-simulation")
            stack.callback(pool.shutdown, cancel_futures=True)
            yield (lambda study, chunk: pool.submit(run_chunk, study, chunk).result), 4 * count
