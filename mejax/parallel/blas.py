"""Keep BLAS to one thread while every core has a task, since more would only contend."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


@cache
def _controller() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (XLA uses its LAPACK, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _Limit:
    """The limit holds for the whole process, so only the last user to leave may lift it."""

    def __init__(self) -> None:
        self._in_force = ExitStack()
        self.forget_users()

    def forget_users(self) -> None:
        """Start afresh, as a forked process must: it has none of its parent's threads."""
        self._lock = threading.Lock()
        self._users: set[object] = set()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the limit for the length of a block."""
        user = object()
        controller = _controller()
        with self._lock:
            if not self._users:
                self._in_force.enter_context(controller.limit(limits=1, user_api="blas"))
            self._users.add(user)
        try:
            yield
        finally:
            with self._lock:
                self._users.discard(user)
                if not self._users:
                    self._in_force.close()


_limit = _Limit()
if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_limit.forget_users)
one_blas_thread = _limit.held
