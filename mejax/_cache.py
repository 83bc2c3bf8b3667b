"""Compiled code kept between runs. The command turns this on; the library alone writes no file."""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from ._files import write_atomically

MAX_FILES = 2000
_folder: Path | None = None


def enable() -> None:
    """Use $MEJAX_CACHE_DIR, or the user's cache folder. An empty value turns the cache off."""
    global _folder
    import jax
    from platformdirs import user_cache_dir

    from ._jax import setting

    name = os.environ.get("MEJAX_CACHE_DIR", user_cache_dir("mejax"))
    if not name:
        return
    with suppress(OSError):
        folder = Path(name)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _folder = folder
            files = sorted(folder.iterdir(), key=os.path.getmtime)
            for old in files[:-MAX_FILES]:
                if old.name.endswith((".kernel", "-cache")):
                    old.unlink()
            if setting("jax_compilation_cache_dir") is None:
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def remember(key: Sequence[str], compute: Callable[[], bytes]) -> bytes:
    """The stored bytes for a key that names everything they depend on, or else computed afresh."""
    if _folder is None:
        return compute()
    path = _folder / f"{hashlib.sha256(repr(tuple(key)).encode()).hexdigest()}.kernel"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    value = compute()
    with suppress(OSError):
        write_atomically(path, hashlib.sha256(value).digest() + value)
    return value
