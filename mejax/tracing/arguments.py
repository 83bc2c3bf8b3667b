"""A function's inputs: which are traced, and with what types."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, real, unmasked

Aval = jax.ShapeDtypeStruct


def aval(x: Array, skip: int = 0) -> Aval:
    """The shape after `skip` axes, and the type in which to compute."""
    return _working_aval(x.shape[skip:], x.dtype, real())


@lru_cache(maxsize=4096)
def _working_aval(shape: tuple[int, ...], dtype: Any, floats: np.dtype) -> Aval:
    """Narrow integers are widened, since a file's choice of storage must not overflow in r**2."""
    kind = getattr(dtype, "kind", "key")
    raw_key = kind == "u" and dtype == np.uint32 and shape[-1:] == (2,)
    if kind == "key" or raw_key:
        return Aval(shape, dtype)
    if kind in "iu" and dtype != np.uint64:
        dtype = np.dtype(np.int64)
    return Aval(shape, floats if kind == "f" else jax.dtypes.canonicalize_dtype(dtype))


def _as_array(x: Any) -> Array | None:
    """A float or an array of numbers as an array, and anything else as None."""
    if isinstance(x, jax.core.Tracer) or (
        isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
    ):
        return x
    if isinstance(x, float) or (hasattr(x, "__array__") and not isinstance(x, type)):
        array = np.asarray(unmasked("An argument", x))
        return array if array.dtype.kind in "fiubc" else None
    return None


@dataclass(frozen=True)
class Arguments:
    """Extra arguments: floats and arrays are traced; integers, strings and the rest are fixed."""

    tree: Any
    fixed: tuple[Any, ...]  # for each leaf: None if it is traced, or else a tuple that holds it
    values: list[Array]

    @classmethod
    def of(cls, args: Tree) -> "Arguments":
        leaves, tree = jax.tree.flatten(args)
        arrays = [_as_array(x) for x in leaves]
        fixed = tuple((x,) if a is None else None for x, a in zip(leaves, arrays, strict=True))
        return cls(tree, fixed, [a for a in arrays if a is not None])

    @classmethod
    def given(cls, args: Any) -> "Arguments":
        """From a user's `args=`."""
        if not isinstance(args, tuple | list):
            raise InputError("args must be a tuple. For one argument, write args=(value,).")
        return cls.of(tuple(args))

    @property
    def avals(self) -> list[Aval]:
        return [aval(x) for x in self.values]

    def rebuild(self, values: Sequence[Array]) -> Tree:
        take = iter(values).__next__
        return jax.tree.unflatten(self.tree, [take() if x is None else x[0] for x in self.fixed])
