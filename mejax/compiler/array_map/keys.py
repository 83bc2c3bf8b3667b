"""JAX's default random generator on whole arrays, bit for bit. Each key is held as one word.

Element i of a split, or of an array of bits, comes from the key with i folded into it. So all of
them are formulas of a key and a counter.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax import setting
from ..._types import Array
from ...tracing import Aval
from ..graph import U32, U64, Unsupported
from .recorder import Recorder
from .rules import Rule
from .views import View


def is_key(aval: Aval | Array) -> bool:
    """Return whether an array holds random keys."""
    return jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key)


def held_as(aval: Aval) -> np.dtype:
    """Return the type of the view that stands for an array like this."""
    if not is_key(aval):
        return np.dtype(aval.dtype)
    if str(aval.dtype) != "key<fry>" or not setting("jax_threefry_partitionable"):
        raise Unsupported("a random generator other than JAX's default")
    return U64


def joined(high: Array, low: Array) -> Array:
    """Return the word that has these two halves."""
    return (high.astype(U64) << np.uint64(32)) | low.astype(U64)


def _high(word: Array) -> Array:
    return (word >> np.uint64(32)).astype(U32)


def _low(word: Array) -> Array:
    return word.astype(U32)


def as_keys(words: Array) -> Array:
    """Return the keys that some words hold."""
    halves = jnp.stack([_high(words), _low(words)], axis=-1)
    return jax.random.wrap_key_data(halves, impl="threefry2x32")


def as_words(keys: Array) -> Array:
    """Return the words that hold some keys."""
    return joined(*jnp.unstack(jax.random.key_data(keys), axis=-1))


def _folded(word: Array, counter: Array) -> Array:
    return as_words(jax.random.fold_in(as_keys(word), counter.astype(U32)))


def _bits(dtype: np.dtype, word: Array, counter: Array) -> Array:
    high, low = jax.random.key_data(jax.random.fold_in(as_keys(word), counter.astype(U32)))
    return joined(high, low) if dtype == U64 else (high ^ low).astype(dtype)


def _counted(recorder: Recorder, out: Aval, keys: View) -> tuple[View, View]:
    """Return each key along new last axes, and a counter along those."""
    return keys.spread(out.shape, keys.axes), recorder.counting(out.shape[len(keys.shape) :])


def _random_bits(
    recorder: Recorder, out: Aval, keys: View, num_streams: int | None = None, **_: object
) -> View:
    if num_streams not in (None, 1):
        raise Unsupported("several random streams at once")
    operands = _counted(recorder, out, keys)
    return recorder.apply(_bits, *operands, dtype=out.dtype, fixed=(out.dtype,), is_random=True)


def _split(recorder: Recorder, out: Aval, keys: View, **_: object) -> View:
    return recorder.apply(_folded, *_counted(recorder, out, keys), dtype=U64, is_random=True)


def _fold_in(recorder: Recorder, out: Aval, keys: View, counters: View) -> View:
    return recorder.apply(_folded, keys, counters, dtype=U64, is_random=True)


def _wrap(recorder: Recorder, out: Aval, halves: View, **_: object) -> View:
    return recorder.apply(joined, halves.at(out.ndim, 0), halves.at(out.ndim, 1), dtype=U64)


def _unwrap(recorder: Recorder, out: Aval, keys: View) -> View:
    halves = [recorder.apply(half, keys, dtype=U32) for half in (_high, _low)]
    return recorder.stacked(halves, len(keys.shape))


KEY_RULES: dict[str, Rule] = {
    "random_bits": _random_bits,
    "random_split": _split,
    "random_fold_in": _fold_in,
    "random_wrap": _wrap,
    "random_unwrap": _unwrap,
}
