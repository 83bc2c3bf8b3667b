"""Keep BLAS to one thread while every core has a task, since more would only contend."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


@cache
def _controller() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  (XLA uses its LAPACK, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


# Held by the one caller that has set the limit. It is never waited for.
_is_limited = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep the limit for the length of a block, unless another caller is keeping it.

    The limit holds for the whole process. A second caller would take it for the usual number, and
    put it back for good. Nor can it take over, since only the thread that set it may lift it.
    """
    controller = _controller()
    if not _is_limited.acquire(blocking=False):
        yield
        return
    try:
        with controller.limit(limits=1, user_api="blas"):
            yield
    finally:
        _is_limited.release()
