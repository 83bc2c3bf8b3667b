"""Everything that a function can read, as a value to compare.

`jax.jit` keeps a global's old value after it changes. A user of `estimate` sees no `jit`, and would
get a stale answer. So a snapshot follows all that a function can reach. It is *exact* only if each
thing reached is of a kind known in full: a number, an array, a plain container, a function, or a
part of a numerical library. Anything else, such as a user's module, class or data frame, might
have changed unseen.
"""

import dis
import hashlib
from collections.abc import Hashable
from enum import Enum
from functools import lru_cache, partial
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
)
from typing import Any, NamedTuple

import jax
import numpy as np

LIBRARIES = frozenset(
    "mejax jax jaxlib ml_dtypes numpy scipy chex optax builtins math functools operator _operator "
    "itertools".split()
)
# Through these names a function reaches files, random states or variables that it does not name.
_OUTSIDE_BUILTINS = frozenset(
    "open input eval exec globals vars getattr __import__ id hash".split()
)
_OUTSIDE_NUMPY = frozenset("random load loadtxt genfromtxt fromfile memmap io stats".split())
MAX_ITEMS = 2000  # past this, tracing again is quicker than looking

_VALUES = frozenset({type(None), bool, int, str, bytes, range, type(...), jax.ShapeDtypeStruct})
_JITTED: Any = type(jax.jit(abs))


class Snapshot(NamedTuple):
    state: Hashable
    exact: bool  # whether an equal state proves that nothing has changed


class _Same:
    """Equal only to the very same object, which it keeps alive so that its id is not reused."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class _Reads(NamedTuple):
    names: tuple[str, ...]  # of globals and builtins
    attributes: frozenset[str]
    imports: bool


@lru_cache(maxsize=4096)
def _reads(code: CodeType) -> _Reads:
    steps = list(dis.get_instructions(code))
    inner = [_reads(c) for c in code.co_consts if isinstance(c, CodeType)]
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    return _Reads(
        tuple(sorted(names.union(*(each.names for each in inner)))),
        frozenset(attributes.union(*(each.attributes for each in inner))),
        any(step.opname == "IMPORT_NAME" for step in steps) or any(each.imports for each in inner),
    )


def in_library(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in LIBRARIES


@lru_cache(maxsize=1024)
def _is_plain(tree: Any) -> bool:
    """Whether a pytree's structure is only lists, tuples and dicts with text keys."""
    kind, keys = tree.node_data() or (list, None)
    return (
        kind in (list, tuple, dict, type(None))
        and all(type(key) is str for key in keys or ())
        and all(map(_is_plain, tree.children()))
    )


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None


class _Walk:
    def __init__(self) -> None:
        self.exact = True
        self.seen: dict[int, tuple[int, Any]] = {}

    def unknown(self, value: Any) -> Hashable:
        self.exact = False
        return _Same(value)

    def each(self, values: Any) -> Hashable:
        return tuple(map(self, tuple(values)))

    def __call__(self, value: Any) -> Hashable:
        kind: Any = type(value)
        if kind in _VALUES:
            return kind, value
        if kind is float or kind is complex:
            return kind, repr(value)  # so that NaN equals itself, and 0.0 differs from -0.0
        if kind is tuple and len(value) <= MAX_ITEMS:
            return self.each(value)
        if kind is jax.tree_util.PyTreeDef:
            return value if _is_plain(value) else self((value.node_data(), *value.children()))
        if id(value) in self.seen:
            return "again", self.seen[id(value)][0]
        self.seen[id(value)] = len(self.seen), value
        if kind is FunctionType:
            return self.function(value)
        if kind in (dict, list, set, frozenset) and len(value) <= MAX_ITEMS:
            return kind, self.each(value.items() if kind is dict else value)
        if isinstance(value, ModuleType | type):
            home = value.__name__ if isinstance(value, ModuleType) else value.__module__
            return value if in_library(home) else self.unknown(value)
        return self.instance(value) if in_library(kind.__module__) else self.unknown(value)

    def function(self, value: Any) -> Hashable:
        captured = [_contents(cell) for cell in value.__closure__ or ()]
        defaults = value.__defaults__, value.__kwdefaults__
        if in_library(value.__globals__.get("__name__")):
            return _Same(value.__code__), self.each(captured), self(defaults)
        reads = _reads(value.__code__)
        named = [value.__globals__.get(name) for name in reads.names]
        uses_numpy = any(
            isinstance(x, ModuleType) and x.__name__.startswith(("numpy", "scipy"))
            for x in (*named, *captured)
        )
        # Attributes can be set on a library's module too, as in `np.shift = 1`.
        patched = [
            vars(x)[name]
            for x in (*named, *captured)
            if isinstance(x, ModuleType)
            for name in reads.attributes
            if isinstance(vars(x).get(name), int | float | np.ndarray)
        ]
        if (
            reads.imports
            or not _OUTSIDE_BUILTINS.isdisjoint(reads.names)
            or not _OUTSIDE_NUMPY.isdisjoint(reads.names)
            or (uses_numpy and not _OUTSIDE_NUMPY.isdisjoint(reads.attributes))
        ):
            self.exact = False
        return _Same(value.__code__), self.each(
            (*captured, *named, *patched, defaults, vars(value))
        )

    def instance(self, value: Any) -> Hashable:
        """An object whose class belongs to a library."""
        if type(value) is np.ndarray or isinstance(value, np.generic):
            if value.dtype.hasobject:
                return self.unknown(value)
            content = hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
            return value.dtype, value.shape, content
        if isinstance(value, jax.core.Tracer | np.ndarray):
            return self.unknown(value)
        if isinstance(value, jax.Array | np.ufunc | np.dtype | Enum | jax.numpy.ufunc):
            return _Same(value)
        if isinstance(value, partial):
            return self((value.func, value.args, value.keywords))
        if isinstance(value, MethodType):
            return self((value.__func__, value.__self__))
        if isinstance(value, BuiltinFunctionType):
            return value.__name__, self(value.__self__)
        if isinstance(value, _JITTED) and hasattr(value, "__wrapped__"):  # unless it was pickled
            return _Same(value), self(value.__wrapped__)
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return type(value), self.each(value)
        kind: Any = type(value)
        home = kind.__module__.partition(".")[0]
        if home == "mejax" and isinstance(value, dict):
            return kind, self.each(value.items()), self(vars(value))
        if home == "mejax" or isinstance(value, jax.custom_jvp | jax.custom_vjp):
            return kind, self.each(vars(value).values())
        return self.unknown(value)


def snapshot(value: Any) -> Snapshot:
    walk = _Walk()
    try:
        return Snapshot(walk(value), walk.exact)
    except RecursionError:
        return Snapshot(object(), False)
