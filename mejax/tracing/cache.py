"""When a trace may be used again."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from .._jax import setting
from .snapshot import snapshot

T = TypeVar("T")
MAX_ENTRIES = 512
_SETTINGS = (
    "jax_enable_x64",
    "jax_threefry_partitionable",
    "jax_default_prng_impl",
    "jax_default_matmul_precision",
)

lock = threading.RLock()
_call: ContextVar[str | None] = ContextVar("call", default=None)


class Recent:
    """A dict that forgets what was used longest ago."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()

    def get(self, key: Hashable) -> Any:
        entry = self._entries.get(key)
        if entry is not None:
            self._entries.move_to_end(key)
        return entry

    def put(self, key: Hashable, value: Any) -> None:
        self._entries[key] = value
        if len(self._entries) > MAX_ENTRIES:
            self._entries.popitem(last=False)


_traces = Recent()


def current_call() -> str | None:
    return _call.get()


@contextmanager
def one_call(name: str | None = None) -> Iterator[None]:
    """One call by the user, during which nothing that their functions read can change.

    A worker passes the `name` of the call that it serves.
    """
    token = _call.set(name or _call.get() or uuid.uuid4().hex)
    try:
        yield
    finally:
        _call.reset(token)


def _key(inputs: Any) -> Hashable | None:
    state, exact = snapshot(inputs)
    if not exact and _call.get() is None:
        return None
    return state, None if exact else _call.get(), *map(setting, _SETTINGS)


def remembered(inputs: Any, compute: Callable[[], T]) -> T:
    """`compute()`, reused only while nothing that `inputs` can reach may have changed."""
    with lock:
        key = _key(inputs)
        result = None if key is None else _traces.get(key)
        if result is None:
            result = compute()
            # Taken afresh, since a function may fill a cache or a counter as it is traced.
            if key is not None and not getattr(result, "captured", None):
                _traces.put(_key(inputs), result)
        return result
