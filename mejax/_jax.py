"""JAX as mejax needs it: 64-bit floats, and a few helpers for pytrees."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, dataclass, field
from typing import Any, TypeVar, dataclass_transform, overload

import jax
import jax.numpy as jnp
import numpy as np

from ._errors import InputError
from ._types import Array, Scalar, Tree

# Standard errors in 32 bits can be silently wrong, so that takes the user's explicit choice.
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

C = TypeVar("C", bound=type)
_NEVER_TRACED = {np.ndarray, np.float64, float, int}


def setting(name: str) -> Any:
    """Return the value of one of JAX's options."""
    return getattr(jax.config, name)


def real() -> np.dtype:
    """Return the type of float that JAX now computes in."""
    return np.dtype("float64" if setting("jax_enable_x64") else "float32")


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep all the digits in mejax's own matrix products. It serves as a decorator too.

    A GPU would otherwise multiply 32-bit floats as TF32, which has three digits. In 64 bits the
    setting is left alone, since it is part of the key of everything that has been compiled.
    """
    if setting("jax_enable_x64"):
        yield
        return
    with jax.default_matmul_precision("highest"):
        yield


def traced(*trees: Tree) -> bool:
    """Return whether JAX is tracing any leaf, so that its value cannot be read."""
    # It is asked dozens of times in a small fit, where most leaves are of one or two types.
    kinds = set(map(type, jax.tree_util.tree_leaves(trees)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds - _NEVER_TRACED)


def namespace(*trees: Tree) -> Any:
    """Return `jax.numpy` if anything is traced, and otherwise NumPy.

    NumPy is used where it will do, because each eager JAX operation costs a compilation.
    """
    return jnp if traced(*trees) else np


@overload
def numbers(what: str, value: np.ndarray | float, ndim: tuple[int, ...] = ...) -> np.ndarray: ...
@overload
def numbers(what: str, value: object, ndim: tuple[int, ...] = ...) -> Array: ...
def numbers(what: str, value: Any, ndim: tuple[int, ...] = (0,)) -> Array:
    """Return a finite float array with an allowed number of axes. Tracers pass unchecked."""
    shapes = " or ".join(("a number", "a list of numbers", "a matrix")[k] for k in ndim)
    unmasked(what, value)
    try:
        array = namespace(value).array(value)
        if array.dtype.kind not in "fiu":
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be {shapes}, not {value!r:.80}.") from None
    if array.ndim not in ndim or not array.size:
        raise InputError(f"{what} must be {shapes}; it has shape {array.shape}.")
    require(array, np.isfinite, f"{what} must be finite")
    require(array.astype(float), lambda x: abs(x) < 1e150, f"{what} must be below 1e150 in size")
    return array.astype(float)


def require(value: Scalar, holds: Callable[[Any], Any], message: str) -> None:
    """Raise an InputError with this message unless the condition holds or the value is traced."""
    if not traced(value) and not np.all(holds(value)):
        raise InputError(f"{message}, not {np.asarray(value).tolist()!r:.80}.")


def pytree(cls: C) -> C:
    """Register a class whose attributes are leaves, but for those that `_static` names.

    Rebuilding skips `__init__`, whose checks would reject JAX's placeholders and batches.
    """
    static = getattr(cls, "_static", ())

    def flatten(instance: object) -> tuple[list[Any], Any]:
        names = tuple(name for name in vars(instance) if name not in static)
        children = [getattr(instance, name) for name in names]
        return children, (names, tuple(getattr(instance, name) for name in static))

    def flatten_with_keys(instance: object) -> tuple[list[Any], Any]:
        children, fixed = flatten(instance)
        return list(zip(map(jax.tree_util.GetAttrKey, fixed[0]), children, strict=True)), fixed

    def unflatten(fixed: Any, leaves: Any) -> object:
        names, static_values = fixed
        instance: object = object.__new__(cls)
        vars(instance).update(zip(names, leaves, strict=True))
        vars(instance).update(zip(static, static_values, strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def static(*, default: Any = MISSING) -> Any:
    """Return a field of a `frozen_tree` that shapes the computation, and so is not traced."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
def frozen_tree(cls: C) -> C:
    """Make a frozen dataclass that is a pytree."""
    jax.tree_util.register_dataclass(dataclass(frozen=True, kw_only=True, eq=False)(cls))
    return cls


def seed_words(seed: int) -> np.ndarray:
    """Return a seed as two 32-bit words."""
    return np.array(divmod(seed, 2**32), np.uint32)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def unmasked(what: str, value: Any) -> Any:
    """Refuse a masked array that hides values, since converting it would bring them back."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(
            f"{what} is a masked array with {np.ma.count_masked(value)} hidden values, and JAX has "
            "no masks. Leave those rows out, or use .filled() and give them zero weight."
        )
    return value
