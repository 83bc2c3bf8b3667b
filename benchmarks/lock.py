"""How much of a study's time Python holds its global lock, which caps the cores that it can use."""

import threading
import time
from collections.abc import Callable

SHORTEST_WAIT = 5e-6  # seconds; a turn of the counting loop takes a fiftieth of this


def held_up_during(run: Callable[[], object]) -> tuple[float, float]:
    """Return how long a thread that only counts was held up, and how long `run` took."""
    is_over = threading.Event()
    waits = []

    def count() -> None:
        last = time.perf_counter()
        while not is_over.is_set():
            now = time.perf_counter()
            if now - last > SHORTEST_WAIT:
                waits.append(now - last)
            last = now

    counter = threading.Thread(target=count)
    counter.start()
    started = time.perf_counter()
    run()
    elapsed = time.perf_counter() - started
    is_over.set()
    counter.join()
    return sum(waits), elapsed


def share_of_lock(run: Callable[[], object]) -> float:
    """Return the share of its time for which a job on one thread holds the lock.

    The counter slows the job, so the job's time is taken without it. The machine holds up the
    counter too, and that is measured while the job's thread sleeps.
    """
    started = time.perf_counter()
    run()
    alone = time.perf_counter() - started
    held_up, elapsed = held_up_during(run)
    held_up_anyway, _ = held_up_during(lambda: time.sleep(elapsed))
    return (held_up - held_up_anyway) / alone
