"""When the native compiler may be used. Whenever it may not, XLA does the same work."""

import os
from collections.abc import Callable
from typing import TypeVar

from .._errors import warn
from ..tracing import Once
from . import self_test
from .graph import Unsupported

T = TypeVar("T")

_verdict = Once()


def switched_on() -> bool:
    """Return whether the environment variable MEJAX_NATIVE allows native kernels."""
    return os.environ.get("MEJAX_NATIVE", "1").lower() not in ("0", "false", "off", "no")


def attempt(compile_: Callable[[], T]) -> T | Unsupported:
    """Return the kernel that `compile_` makes, or else why there is none.

    The first call in a process tests the compiler on a known answer. If that fails, it warns, and
    no kernel is made from then on.
    """
    failure = _self_test_failure()
    if failure is not None:
        return failure
    return _caught(compile_)


def _caught(compile_: Callable[[], T]) -> T | Unsupported:
    """Return `compile_()`, or its exception. No fault in the compiler may cost a result."""
    try:
        return compile_()
    except Unsupported as reason:
        return reason.with_traceback(None)
    except Exception as error:
        return Unsupported(f"the compiler failed with {type(error).__name__}: {error!s:.200}")


def _self_test_failure() -> Unsupported | None:
    """Return why this machine's kernels cannot be trusted, or None if they can."""
    found_here: list[Unsupported] = []

    def run_test() -> Unsupported | None:
        reason = _caught(self_test.run)
        if reason is None:
            return None
        found_here.append(Unsupported(f"the native compiler failed its self-test ({reason})"))
        return found_here[0]

    failure = _verdict.get("failure", run_test)
    # The verdict is kept before the warning is given, since a filter may raise it as an error.
    if failure in found_here:
        warn(
            f"On this machine {failure}, so XLA is used instead. The results are as right, but "
            "slower. Set MEJAX_NATIVE=0 to skip the test, and please report your platform."
        )
    return failure
