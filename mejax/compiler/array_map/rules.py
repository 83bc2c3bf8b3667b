"""JAX's primitives that move, reduce and multiply whole arrays.

Each rule takes the recorder, the shape and type of its first result, its operands and parameters.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..._types import Array
from ...tracing import Aval
from ..graph import BOOL, F64, I64, Unsupported
from . import routines
from .recorder import Recorder, any_varies
from .views import Shape, View

Rule = Callable[..., View | list[View]]
AxesOfTwo = tuple[Sequence[int], Sequence[int]]


def _as_type(dtype: np.dtype, value: Array) -> Array:
    return value.astype(dtype)


def converted(recorder: Recorder, view: View, dtype: np.dtype) -> View:
    """Return an array with its values in another type."""
    if view.dtype == dtype:
        return view
    return recorder.apply(_as_type, view, dtype=dtype, fixed=(np.dtype(dtype),))


def _reshape(
    recorder: Recorder, out: Aval, x: View, dimensions: Shape | None = None, **_: object
) -> View:
    return recorder.reshaped(x if dimensions is None else x.picked(dimensions), out.shape)


def _reverse(recorder: Recorder, out: Aval, x: View, dimensions: Shape) -> View:
    for axis in dimensions:
        x = x.flipped(axis)
    return x


def _slice(
    recorder: Recorder, out: Aval, x: View, start_indices: Shape, strides: Shape | None, **_: object
) -> View:
    for axis, start in enumerate(start_indices):
        x = x.part(axis, start, out.shape[axis], strides[axis] if strides else 1)
    return x


def _split(recorder: Recorder, out: Aval, x: View, sizes: Shape, axis: int) -> list[View]:
    ends = itertools.accumulate(sizes)
    return [x.part(axis, int(end - size), int(size)) for end, size in zip(ends, sizes, strict=True)]


def _pad(
    recorder: Recorder, out: Aval, x: View, fill: View, padding_config: Sequence[Shape]
) -> View:
    """Pad, and then cut off whatever a negative padding takes away."""
    shape = []
    for length, (low, high, _) in zip(out.shape, padding_config, strict=True):
        shape.append(length + max(-low, 0) + max(-high, 0))
    result = recorder.copied(fill.spread(tuple(shape)), any_varies(x, fill))
    inside = result
    for axis, (low, _, gap) in enumerate(padding_config):
        inside = inside.part(axis, max(low, 0), x.shape[axis], gap + 1)
        result = result.part(axis, max(-low, 0), out.shape[axis])
    recorder.copy(x, inside)
    return result


def _tile(recorder: Recorder, out: Aval, x: View, reps: Shape) -> View:
    shape = tuple(length for pair in zip(reps, x.shape, strict=True) for length in pair)
    return recorder.reshaped(x.spread(shape, range(1, len(shape), 2)), out.shape)


def _iota(recorder: Recorder, out: Aval, dimension: int, **_: object) -> View:
    places = recorder.constant(np.arange(out.shape[dimension]), out.dtype)
    return places.spread(out.shape, [dimension])


def _zeros(recorder: Recorder, out: Aval, **_: object) -> View:
    return recorder.constant(0, out.dtype).spread(out.shape)


def _total(
    operation: str, recorder: Recorder, out: Aval, x: View, axes: Shape, **_: object
) -> View:
    return recorder.total(operation, x, axes)


def _total_of_flags(
    operation: str, recorder: Recorder, out: Aval, x: View, axes: Shape, **_: object
) -> View:
    if x.dtype != BOOL:
        raise Unsupported("a bitwise reduction")
    return recorder.total(operation, x, axes)


def _running(
    operation: str, recorder: Recorder, out: Aval, x: View, axis: int, reverse: bool
) -> View:
    if reverse:
        return recorder.running(operation, x.flipped(axis), axis).flipped(axis)
    return recorder.running(operation, x, axis)


def _place_if_best(value: Array, best: Array, place: Array) -> Array:
    return jnp.where((value == best) | (value != value), place, np.iinfo(I64).max)


def _place_of_best(
    operation: str, recorder: Recorder, out: Aval, x: View, axes: Shape, **_: object
) -> View:
    (axis,) = axes
    best = recorder.total(operation, x, axes).spread(x.shape, x.axes_but(axes))
    places = recorder.apply(_place_if_best, x, best, recorder.places(x.shape, axis), dtype=I64)
    return converted(recorder, recorder.total("min", places, axes), out.dtype)


def _dot_general(
    recorder: Recorder,
    out: Aval,
    left: View,
    right: View,
    dimension_numbers: tuple[AxesOfTwo, AxesOfTwo],
    precision: object,
    **_: object,
) -> View:
    if isinstance(precision, jax.lax.DotAlgorithm | jax.lax.DotAlgorithmPreset):
        raise Unsupported("a matrix product that names its own algorithm")
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    left = converted(recorder, left, out.dtype)
    right = converted(recorder, right, out.dtype)
    left_free = left.axes_but([*left_summed, *left_batch])
    right_free = right.axes_but([*right_summed, *right_batch])
    first = [*range(len(left_batch), len(left_batch) + len(left_free))]
    second = [*range(out.ndim - len(right_free), out.ndim)]

    if left_batch or out.dtype != F64:
        shape = (*out.shape, *left.picked(left_summed).shape)
        batch = range(len(left_batch))
        summed = range(out.ndim, len(shape))
        left = left.picked([*left_batch, *left_free, *left_summed])
        right = right.picked([*right_batch, *right_free, *right_summed])
        left = left.spread(shape, [*batch, *first, *summed])
        right = right.spread(shape, [*batch, *second, *summed])
        terms = recorder.apply(jax.lax.mul, left, right, dtype=out.dtype)
        return recorder.total("add", terms, summed)

    sides = [(left, left_free, left_summed, first), (right, right_free, right_summed, second)]
    sides.sort(key=lambda side: side[0].length(side[1]))  # the longer side goes in the lanes
    (short, short_free, short_summed, outer), (long, long_free, long_summed, inner) = sides
    result = recorder.new(out.shape, F64, any_varies(left, right), [*outer, *inner])
    recorder.call(
        routines.product(),
        result.length(outer),
        result.length(inner),
        recorder.matrix(short, short_free, short_summed),
        recorder.matrix(long, long_summed, long_free, strides=(1,)),
        recorder.matrix(result, outer, inner),
        numbers=(left.length(left_summed),),
    )
    return result


ARRAY_RULES: dict[str, Rule] = {
    "broadcast_in_dim": lambda _, out, x, **params: x.spread(
        out.shape, params["broadcast_dimensions"]
    ),
    "reshape": _reshape,
    "squeeze": lambda recorder, out, x, **_: recorder.reshaped(x, out.shape),
    "transpose": lambda _, out, x, permutation: x.picked(permutation),
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "unstack": lambda _, out, x, axis: [x.at(axis, place) for place in range(x.shape[axis])],
    "concatenate": lambda recorder, out, *parts, dimension: recorder.joined(parts, dimension),
    "stack": lambda recorder, out, *parts, axis: recorder.stacked(parts, axis),
    "pad": _pad,
    "tile": _tile,
    "iota": _iota,
    "empty": _zeros,
    "empty2": _zeros,
    "dot_general": _dot_general,
    "reduce_sum": partial(_total, "add"),
    "reduce_prod": partial(_total, "mul"),
    "reduce_max": partial(_total, "max"),
    "reduce_min": partial(_total, "min"),
    "reduce_and": partial(_total_of_flags, "min"),
    "reduce_or": partial(_total_of_flags, "max"),
    "argmax": partial(_place_of_best, "max"),
    "argmin": partial(_place_of_best, "min"),
    "cumsum": partial(_running, "add"),
    "cumprod": partial(_running, "mul"),
    "cummax": partial(_running, "max"),
    "cummin": partial(_running, "min"),
}
