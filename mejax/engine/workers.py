"""Run independent tasks on local threads, or on a Dask cluster."""

import hashlib
import itertools
import pickle
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from functools import lru_cache
from typing import Any

import jax

from .._errors import InputError, whole_number
from .._jax import cores, setting
from ..tracing import current_call, lock, one_call
from .shipping import Parcel


def thread_count(workers: int | None) -> int:
    return cores() if workers is None else whole_number("workers", workers, 1, 4096)


def run_tasks(
    job: Callable[[Any], Any], tasks: Iterable[Any], workers: int | None = None, client: Any = None
) -> Generator[tuple[int, Any], None, None]:
    """Yield each task's number and result as it ends. Few are in flight, so memory is flat."""
    if client is not None:
        return _on_cluster(job, tasks, client)
    count = thread_count(workers)
    if count == 1:
        return ((i, job(task)) for i, task in enumerate(tasks))
    return _on_threads(job, tasks, count)


def _stream(
    submit: Callable[[Any], Any],
    finished: Callable[[Any], Any],
    tasks: Iterable[Any],
    window: Callable[[], int],
) -> Generator[tuple[int, Any], None, None]:
    waiting = enumerate(tasks)
    running: dict[Any, int] = {}
    try:
        while True:
            room = max(window() - len(running), 0)
            running.update({submit(task): i for i, task in itertools.islice(waiting, room)})
            if not running:
                return
            for future in finished(list(running)):
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


@lru_cache(maxsize=1)
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (XLA uses its LAPACK, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _on_threads(
    job: Callable[[Any], Any], tasks: Iterable[Any], count: int
) -> Generator[tuple[int, Any], None, None]:
    x64, call = setting("jax_enable_x64"), current_call()

    def run(task: Any) -> Any:
        with jax.enable_x64(x64), one_call(call):  # the caller's, which other threads lack
            return job(task)

    # Every core has a task already, so more threads inside BLAS would only contend.
    with _blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(count) as pool:
        yield from _stream(
            lambda task: pool.submit(run, task),
            lambda futures: wait(futures, return_when=FIRST_COMPLETED).done,
            tasks,
            lambda: 2 * count,
        )


def on_threads(job: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    """The results of a few tasks, in their order."""
    if len(tasks) == 1:
        return [job(tasks[0])]
    results = dict(run_tasks(job, tasks))
    return [results[i] for i in range(len(tasks))]


def _on_cluster(
    job: Callable[[Any], Any], tasks: Iterable[Any], client: Any
) -> Generator[tuple[int, Any], None, None]:
    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    import distributed

    code = pickle.dumps(Parcel.of(job))
    # A task, not scattered data, so that the scheduler can remake it if its worker dies.
    shipped = client.submit(bytes, code, key=f"mejax-job-{hashlib.sha256(code).hexdigest()}")
    x64, call = setting("jax_enable_x64"), current_call()

    def finished(futures: list[Any]) -> Any:
        with client.as_current():
            return distributed.wait(futures, return_when="FIRST_COMPLETED").done

    yield from _stream(
        lambda task: client.submit(_remote, shipped, x64, call, pickle.dumps(task), pure=False),
        finished,
        tasks,
        lambda: 3 * max(sum(client.nthreads().values()), 1),
    )


@lru_cache(maxsize=4)
def _unpack(code: bytes, call: str | None) -> Any:
    """One copy of a job for each worker process and call, so that it is traced once."""
    return pickle.loads(code).open()


def _remote(code: bytes, x64: bool, call: str | None, task: bytes) -> Any:
    with jax.enable_x64(x64), one_call(call):
        with lock:
            job = _unpack(code, call)
        return job(pickle.loads(task))
