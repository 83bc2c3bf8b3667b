"""Run independent tasks on local threads, or on a Dask cluster."""

import hashlib
import itertools
import pickle
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

from .._errors import InputError, whole_number
from .._jax import cores
from ..tracing import JaxSettings, Once, current_call, one_call
from .blas import one_blas_thread
from .shipping import Parcel

Task = TypeVar("Task")
Result = TypeVar("Result")
# Dask is optional, so its client and its futures cannot be named.
Client: TypeAlias = Any
Future: TypeAlias = Any

# Seconds. On Windows, or once Polars has been imported, Ctrl-C does not end a wait for a lock.
LONGEST_WAIT = 0.1


class _Caller(NamedTuple):
    """What the calling thread has, and a worker would otherwise lack."""

    settings: JaxSettings
    call: str | None

    @classmethod
    def current(cls) -> "_Caller":
        return cls(JaxSettings.current(), current_call())

    @contextmanager
    def imitated(self) -> Iterator[None]:
        with self.settings.applied(), one_call(self.call):
            yield


# On a thread of ours, it is set once nobody waits for the results.
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def stop_if_abandoned() -> None:
    """End this thread's task if its caller has been interrupted, or another task has failed."""
    abandoned = _abandoned.get()
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def thread_count(workers: int | None) -> int:
    """Check a user's `workers=`. The default is a thread for each core."""
    return cores() if workers is None else whole_number("workers", workers, 1, 4096)


def run_tasks(
    job: Callable[[Task], Result],
    tasks: Iterable[Task],
    workers: int | None = None,
    client: Client = None,
) -> Generator[tuple[int, Result], None, None]:
    """Yield each task's number and result as it ends. Few are in flight, so memory is flat."""
    if client is not None:
        return _on_cluster(job, tasks, client)
    threads = thread_count(workers)
    if threads == 1:
        return ((number, job(task)) for number, task in enumerate(tasks))
    return _on_threads(job, tasks, threads)


def map_on_threads(
    job: Callable[[Task], Result], tasks: Sequence[Task], workers: int | None = None
) -> list[Result]:
    """Return the results of a few tasks, in their order."""
    if len(tasks) == 1:
        workers = min(thread_count(workers), 1)
    results = dict(run_tasks(job, tasks, workers))
    return [results[number] for number in range(len(tasks))]


def _stream(
    tasks: Iterable[Task],
    *,
    submit: Callable[[Task], Future],
    wait_for_some: Callable[[list[Future]], Iterable[Future]],
    most_in_flight: Callable[[], int],
) -> Generator[tuple[int, Any], None, None]:
    """Keep a window of tasks running, and cancel those left if the caller stops early."""
    waiting = enumerate(tasks)
    running: dict[Future, int] = {}
    try:
        while True:
            room = max(most_in_flight() - len(running), 0)
            for number, task in itertools.islice(waiting, room):
                running[submit(task)] = number
            if not running:
                return
            for future in wait_for_some(list(running)):
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _on_threads(
    job: Callable[[Task], Result], tasks: Iterable[Task], threads: int
) -> Generator[tuple[int, Result], None, None]:
    caller = _Caller.current()
    abandoned = threading.Event()

    def run(task: Task) -> Result:
        _abandoned.set(abandoned)
        with caller.imitated():
            return job(task)

    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        try:
            yield from _stream(
                tasks,
                submit=lambda task: pool.submit(run, task),
                wait_for_some=lambda futures: wait(futures, LONGEST_WAIT, FIRST_COMPLETED).done,
                most_in_flight=lambda: 2 * threads,
            )
        finally:
            abandoned.set()


def _on_cluster(
    job: Callable[[Task], Result], tasks: Iterable[Task], client: Client
) -> Generator[tuple[int, Result], None, None]:
    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    import distributed

    code = pickle.dumps(Parcel.of(job))
    # A task, not scattered data, so that the scheduler can remake it if its worker dies.
    shipped = client.submit(bytes, code, key=f"mejax-job-{hashlib.sha256(code).hexdigest()}")
    caller = pickle.dumps(_Caller.current())

    def submit(task: Task) -> Future:
        return client.submit(_run_remotely, shipped, caller, pickle.dumps(task), pure=False)

    def wait_for_some(futures: list[Future]) -> Iterable[Future]:
        with client.as_current():
            return distributed.wait(futures, return_when="FIRST_COMPLETED").done

    yield from _stream(
        tasks,
        submit=submit,
        wait_for_some=wait_for_some,
        most_in_flight=lambda: 3 * max(sum(client.nthreads().values()), 1),
    )


@lru_cache(maxsize=4)
def _home_of_job(code: bytes, caller: bytes) -> Once:
    """A worker process keeps one copy of a job for each call, so that it is traced once."""
    return Once()


def _run_remotely(code: bytes, caller: bytes, task: bytes) -> object:
    with pickle.loads(caller).imitated():
        job = _home_of_job(code, caller).get("job", lambda: pickle.loads(code).open())
        return job(pickle.loads(task))
