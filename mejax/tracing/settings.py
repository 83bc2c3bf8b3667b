"""The settings of JAX that can change a result, as a value to compare, send and apply."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from operator import attrgetter
from typing import Any, NamedTuple

import jax

_KNOWN_NAMES = (
    # Types and arithmetic.
    "jax_enable_x64",
    "jax_explicit_x64_dtypes",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_default_matmul_precision",
    "jax_allow_f16_reductions",
    "jax_softmax_custom_jvp",
    "jax_tanh_sech_jvp",
    "jax_accurate_erf_inv",
    "jax_accurate_default_erfc",
    # Random streams.
    "jax_default_prng_impl",
    "jax_enable_custom_prng",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_high_dynamic_range_gumbel",
    "jax_random_normal_mode",
    "jax_legacy_random_uniform",
)
# Each version of JAX has only some of them.
NAMES = tuple(name for name in _KNOWN_NAMES if hasattr(jax.config, name))
_read_values = attrgetter(*NAMES)
# For most settings JAX has a context manager of the same name, which affects only one thread.
_THREAD_CONTEXTS = {name: getattr(jax, name.removeprefix("jax_"), None) for name in NAMES}


class _ProcessSettings:
    """Changes the settings that JAX can set only for the whole process.

    The threads of a worker overlap, so the old values come back only when the last one has left.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start with no users, as a forked process must: it has none of its parent's threads."""
        self._lock = threading.Lock()
        self._users: set[object] = set()
        self._originals: dict[str, Any] = {}

    @contextmanager
    def changed_to(self, values: dict[str, Any]) -> Iterator[None]:
        """Give each named setting its value, for the length of the block."""
        user = object()
        with self._lock:
            self._users.add(user)
            for name, value in values.items():
                present = getattr(jax.config, name)
                if present != value:
                    self._originals.setdefault(name, present)
                    jax.config.update(name, value)
        try:
            yield
        finally:
            with self._lock:
                self._users.discard(user)
                while self._originals and not self._users:
                    jax.config.update(*self._originals.popitem())


_process_settings = _ProcessSettings()
if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_process_settings.reset)


class JaxSettings(NamedTuple):
    """The values of JAX's settings. It belongs in the key of anything traced or compiled."""

    names: tuple[str, ...]
    values: tuple[Any, ...]

    @classmethod
    def current(cls) -> "JaxSettings":
        """Return the settings as this thread sees them now."""
        return cls(NAMES, _read_values(jax.config))

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Run a block under these settings, in any thread or process."""
        for_the_process = {}
        with ExitStack() as stack:
            for name, value in zip(self.names, self.values, strict=True):
                if name not in NAMES:  # it came from another version of JAX
                    continue
                thread_context = _THREAD_CONTEXTS[name]
                if thread_context is None:
                    for_the_process[name] = value
                elif getattr(jax.config, name) != value:
                    stack.enter_context(thread_context(value))
            stack.enter_context(_process_settings.changed_to(for_the_process))
            yield
