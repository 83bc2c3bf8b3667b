"""Build a value once, though several threads ask for it, and never deadlock.

To trace or compile may mean waiting for a device. The device may be running a host callback, which
may need the very value that is being built. So no lock is held during a build. A second thread
waits for the first only to save work, and builds the value itself if the first seems stuck.
"""

import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

# A build keeps a core busy. A process that has used less than this share of one core, over this
# many seconds, is only waiting.
IDLE_SHARE = 0.1
IDLE_SECONDS = 0.25
# Other threads may keep the process busy while the builder is stuck, so every wait has an end.
LONGEST_WAIT_SECONDS = 60.0


class _Turn:
    """One thread's claim to a key."""

    def __init__(self) -> None:
        self.process = os.getpid()
        self.thread = threading.get_ident()
        self.finished = threading.Event()

    def wait(self) -> bool:
        """Wait for as long as the holder seems to be working, and return whether it finished."""
        # A thread cannot wait for itself, and a forked process has none of its parent's threads.
        if self.thread == threading.get_ident() or self.process != os.getpid():
            return False
        deadline = time.monotonic() + LONGEST_WAIT_SECONDS
        while time.monotonic() < deadline:
            used_before = time.process_time()
            if self.finished.wait(IDLE_SECONDS):
                return True
            if time.process_time() - used_before < IDLE_SHARE * IDLE_SECONDS:
                return False
        return False


class Turns:
    """Lets one thread at a time work on each key, unless that would leave a thread stuck."""

    def __init__(self) -> None:
        self._holders: dict[Hashable, _Turn] = {}

    @contextmanager
    def take(self, key: Hashable) -> Iterator[bool]:
        """Wait for any other thread that works on `key`, and yield whether there was one."""
        turn = _Turn()
        holder = self._holders.setdefault(key, turn)  # one atomic step, so it needs no lock
        contested = holder is not turn
        while holder is not turn and holder.wait():
            holder = self._holders.setdefault(key, turn)
        try:
            yield contested
        finally:
            if holder is turn:
                del self._holders[key]
                turn.finished.set()


class Once:
    """Values that are built on first use, and then kept."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._turns = Turns()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return the value for `key`, calling `build()` if there is none yet.

        If the builder is stuck, another thread may call its `build` too. All callers then get the
        value that was finished first. If `build` raises an exception, nothing is kept.
        """
        if key not in self._values:
            with self._turns.take(key):
                if key not in self._values:
                    self._values.setdefault(key, build())
        return self._values[key]
