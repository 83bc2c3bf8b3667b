"""When a trace may be used again."""

import itertools
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from .once import Turns
from .settings import JaxSettings
from .snapshot import snapshot

T = TypeVar("T")
MAX_ENTRIES = 512

lock = threading.RLock()
_call: ContextVar[str | None] = ContextVar("call", default=None)


@dataclass(slots=True)
class _Entry:
    """A value, with the time at which it was last used."""

    value: Any
    last_used: int


class Recent:
    """A dict that forgets what was used longest ago. Threads can share it without a lock."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}
        self._clock = itertools.count()

    def get(self, key: Hashable) -> Any:
        """Return the value for `key`, or None if there is none."""
        entry = self._entries.get(key)
        if entry is None:
            return None
        entry.last_used = next(self._clock)
        return entry.value

    def setdefault(self, key: Hashable, value: T) -> T:
        """Keep `value` unless `key` already has one, and return the value that is kept."""
        entry = self._entries.setdefault(key, _Entry(value, 0))
        entry.last_used = next(self._clock)
        if len(self._entries) > MAX_ENTRIES:
            entries = self._entries.copy()  # another thread may change the original
            oldest_key, _ = min(entries.items(), key=lambda item: item[1].last_used)
            self._entries.pop(oldest_key, None)
        return entry.value


_traces = Recent()
_turns = Turns()


def current_call() -> str | None:
    """Return the name of the user's call that this thread serves, or None outside any."""
    return _call.get()


@contextmanager
def one_call(name: str | None = None) -> Iterator[None]:
    """Mark one call by the user, during which nothing that their functions read can change.

    A worker passes the `name` of the call that it serves.
    """
    token = _call.set(name or _call.get() or uuid.uuid4().hex)
    try:
        yield
    finally:
        _call.reset(token)


def _key(inputs: Any) -> Hashable | None:
    """Return a key that changes with anything that `inputs` can reach, or None if there is none.

    What cannot be seen in full is trusted only until the user's call ends.
    """
    state, exact = snapshot(inputs)
    if exact:
        return state, None, JaxSettings.current()
    call = _call.get()
    if call is None:
        return None
    return state, call, JaxSettings.current()


def remembered(inputs: Any, compute: Callable[[], T]) -> T:
    """Return `compute()`, reused only while nothing that `inputs` can reach may have changed."""
    key = _key(inputs)
    if key is None:
        return compute()
    result = _traces.get(key)
    if result is not None:
        return result
    with _turns.take(key) as contested:
        # A function may fill a cache or a counter as it is traced, which changes its key.
        result = _traces.get(_key(inputs) if contested else key)
        if result is not None:
            return result
        result = compute()
        key_after = _key(inputs)
        if key_after is not None and not getattr(result, "captured", None):
            _traces.setdefault(key_after, result)
        return result
