"""The outside values that a function reads.

`jax.jit` keeps using a global or captured variable's old value after it changes. A user of
`estimate` sees no `jit`, and would get a stale answer, so a trace is reused only while these agree.
"""

import hashlib
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

_LIBRARIES = frozenset({"mejax", "jax", "jaxlib", "numpy", "scipy", "chex", "optax", "builtins"})
# Their functions capture nothing that can change, and a study asks about them for every chunk.
_SEALED = frozenset({"mejax.scores.stacks", "mejax.scores.methods"})


class _Same:
    """Equal only to the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def _names(code: CodeType) -> list[str]:
    nested = (name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c))
    return [*code.co_names, *nested]


def _cell(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _parts(value: Any) -> list[Any]:
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, FunctionType):
        module = value.__globals__.get("__name__", "")
        if module in _SEALED:
            return []
        captured = [_cell(cell) for cell in value.__closure__ or ()]
        if module.partition(".")[0] in _LIBRARIES:
            return captured
        read = [value.__globals__.get(name) for name in _names(value.__code__)]
        return [*captured, *read, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    if callable(value) and hasattr(value, "__wrapped__"):  # such as a jitted function
        return [value.__wrapped__]
    if (
        isinstance(value, ModuleType | type)
        or type(value).__module__.partition(".")[0] in _LIBRARIES
    ):
        return []
    if hasattr(value, "to_numpy"):
        return []
    return list(getattr(value, "__dict__", {}).values())


def fingerprint(value: Any, depth: int = 6) -> Any:
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, hashlib.sha1(
            np.ascontiguousarray(value).data, usedforsecurity=False
        ).digest()
    if isinstance(value, jax.Array) or not depth:
        return _Same(value)
    inner = tuple(fingerprint(part, depth - 1) for part in _parts(value)[:200])
    return inner if isinstance(value, dict | list | tuple | MethodType) else (_Same(value), inner)
