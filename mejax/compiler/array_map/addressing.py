"""JAX's primitives that read or write at computed places, and sorting."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from ..._types import Array
from ...tracing import Aval
from ..graph import BOOL, I64, U64, Unsupported
from . import routines
from .recorder import Recorder, any_varies, kind_for
from .rules import Rule, converted
from .views import Shape, View

Axes = Sequence[int]


class Windows(NamedTuple):
    """Windows of one shape, each at its own place in an array.

    What they hold is an array with the axes of `batch`, and then those of `shape`.

    Attributes:
        batch: The shape in which the windows are arranged.
        shape: The length of a window along each axis of the array.
        starts: For some axes, where each window starts. Along the others it starts at zero.
    """

    batch: Shape
    shape: Shape
    starts: dict[int, View]

    def split(self, array: View) -> tuple[View, list[int], list[int]]:
        """Return the part of an array that they can reach, its free axes, and those with starts."""
        free = array.axes_but(list(self.starts))
        for axis in free:
            array = array.part(axis, 0, self.shape[axis])
        return array, free, sorted(self.starts)

    def axes_of_contents(self, free: Sequence[int]) -> tuple[list[int], list[int]]:
        """Return the axes of their contents that stand for the array's `free`, and the others."""
        outer = [len(self.batch) + axis for axis in free]
        return outer, [axis for axis in range(len(self.batch + self.shape)) if axis not in outer]


def _next_place(before: Array, length: Array, start: Array, last: Array, within: Array) -> Array:
    return before * length + jnp.clip(start.astype(I64), 0, last) + within


def _also_inside(before: Array, start: Array, last: Array) -> Array:
    return before & (start.astype(I64) >= 0) & (start.astype(I64) <= last)


def _is_plain(windows: Windows) -> bool:
    """Return whether each window is one place along one axis, which a routine checks by itself."""
    return [windows.shape[axis] for axis in windows.starts] == [1]


def _flat_places(recorder: Recorder, array: View, windows: Windows) -> View:
    """Return where each element of the windows lies, along the axes of `starts` taken as one.

    A window that would stick out of the array is moved inside it.
    """
    axes = sorted(windows.starts)
    shape = (*windows.batch, *(windows.shape[axis] for axis in axes))
    places = recorder.constant(0, I64).spread(shape)
    for position, axis in enumerate(axes, len(windows.batch)):
        places = recorder.apply(
            _next_place,
            places,
            recorder.constant(array.shape[axis], I64),
            windows.starts[axis].spread(shape, range(len(windows.batch))),
            recorder.constant(array.shape[axis] - windows.shape[axis], I64),
            recorder.places(shape, position),
            dtype=I64,
        )
    return places


def _where_inside(
    recorder: Recorder, array: View, windows: Windows, inside: View, otherwise: View
) -> View:
    """Return `inside`, whose first axes are the batch, but `otherwise` for a window that is not."""
    is_inside = recorder.constant(True).spread(windows.batch)
    for axis, start in windows.starts.items():
        last = recorder.constant(array.shape[axis] - windows.shape[axis], I64)
        is_inside = recorder.apply(_also_inside, is_inside, start, last, dtype=BOOL)
    is_inside = is_inside.spread(inside.shape, is_inside.axes)
    return recorder.apply(jax.lax.select, is_inside, inside, otherwise, dtype=inside.dtype)


def read_windows(recorder: Recorder, array: View, windows: Windows) -> View:
    """Return the contents of some windows, which are moved inside the array if need be."""
    if _is_plain(windows):
        (places,) = windows.starts.values()
    else:
        places = _flat_places(recorder, array, windows)
    array, free, addressed = windows.split(array)
    outer, inner = windows.axes_of_contents(free)
    shape = windows.batch + windows.shape
    contents = recorder.new(shape, array.dtype, any_varies(array, places), [*outer, *inner])
    if contents.size and not array.size:
        raise Unsupported("an index into an empty array")
    recorder.call(
        routines.take(),
        contents.length(outer),
        contents.length(inner),
        recorder.matrix(array, free, addressed),
        recorder.matrix(places, [], places.axes),
        recorder.matrix(contents, outer, inner),
        numbers=(array.length(addressed),),
    )
    return contents


def writable(recorder: Recorder, array: View, windows: Windows, varies: bool) -> View:
    """Return a copy of an array, laid out so that `write_windows` can change it."""
    _, free, addressed = windows.split(array)
    return recorder.copied(array, varies, [*free, *addressed])


def write_windows(
    recorder: Recorder, operation: str, array: View, windows: Windows, contents: View, moves: bool
) -> None:
    """Join some contents to the windows of a `writable` array.

    A window that sticks out of the array is dropped, unless it `moves` inside.
    """
    if _is_plain(windows) and not moves:
        (places,) = windows.starts.values()
    else:
        places = _flat_places(recorder, array, windows)
        if not moves:
            places = _where_inside(recorder, array, windows, places, recorder.constant(-1, I64))
    array, free, addressed = windows.split(array)
    outer, inner = windows.axes_of_contents(free)
    target = array.as_matrix(free, addressed)
    if target is None:
        raise Unsupported("an update to parts of several axes")
    recorder.call(
        routines.put(operation, "i64" if operation == "set" else kind_for(operation, array.dtype)),
        contents.length(outer),
        contents.length(inner),
        recorder.matrix(contents, outer, inner),
        recorder.matrix(places, [], places.axes),
        target,
        numbers=(array.length(addressed),),
    )


def _starts(
    recorder: Recorder, indices: View, axes: Axes, batched: Axes, batched_in_indices: Axes
) -> dict[int, View]:
    """Return where windows start: along `axes` as the indices say, and along a batch's in step."""
    last = len(indices.shape) - 1
    starts = {axis: indices.at(last, place) for place, axis in enumerate(axes)}
    for axis, in_indices in zip(batched, batched_in_indices, strict=True):
        starts[axis] = recorder.places(indices.shape[:-1], in_indices)
    return starts


def _axes_as_in_xla(windows: Windows, dropped: Axes, places_of_window: Axes) -> list[int]:
    """Return the axes of the windows' contents in XLA's order, without some of the windows' own."""
    batch = iter(range(len(windows.batch)))
    kept = [len(windows.batch) + axis for axis in range(len(windows.shape)) if axis not in dropped]
    window = iter(kept)
    count = len(windows.batch) + len(kept)
    return [next(window if place in places_of_window else batch) for place in range(count)]


def _gather(
    recorder: Recorder,
    out: Aval,
    array: View,
    indices: View,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: float | None,
    **_: object,
) -> View:
    numbers = dimension_numbers
    batched = numbers.operand_batching_dims
    starts = _starts(
        recorder, indices, numbers.start_index_map, batched, numbers.start_indices_batching_dims
    )
    windows = Windows(indices.shape[:-1], tuple(slice_sizes), starts)
    contents = read_windows(recorder, array, windows)
    if mode == GatherScatterMode.FILL_OR_DROP:
        if array.dtype != out.dtype:
            raise Unsupported("a random key to fill a gap")
        fill = recorder.constant(fill_value, out.dtype)  # type: ignore[arg-type]
        contents = _where_inside(recorder, array, windows, contents, fill)
    dropped = (*numbers.collapsed_slice_dims, *batched)
    return contents.picked(_axes_as_in_xla(windows, dropped, numbers.offset_dims))


def _scatter(
    operation: str,
    recorder: Recorder,
    out: Aval,
    array: View,
    indices: View,
    updates: View,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    update_jaxpr: object,
    **_: object,
) -> View:
    if operation == "set" and update_jaxpr is not None:
        raise Unsupported("an update by a function")
    numbers = dimension_numbers
    batched = numbers.operand_batching_dims
    dropped = (*numbers.inserted_window_dims, *batched)
    lengths = iter(updates.picked(numbers.update_window_dims).shape)
    shape = tuple(1 if axis in dropped else next(lengths) for axis in array.axes)
    axes = numbers.scatter_dims_to_operand_dims
    starts = _starts(recorder, indices, axes, batched, numbers.scatter_indices_batching_dims)
    windows = Windows(indices.shape[:-1], shape, starts)
    places = _axes_as_in_xla(windows, dropped, numbers.update_window_dims)
    contents = updates.spread(windows.batch + shape, places)
    result = writable(recorder, array, windows, any_varies(array, indices, updates))
    write_windows(recorder, operation, result, windows, contents, mode == GatherScatterMode.CLIP)
    return result


def _one_window(array: View, shape: Shape, starts: Sequence[View]) -> Windows:
    shorter = [axis for axis in array.axes if shape[axis] < array.shape[axis]]
    return Windows((), tuple(shape), {axis: starts[axis] for axis in shorter})


def _dynamic_slice(recorder: Recorder, out: Aval, array: View, *starts: View, **_: object) -> View:
    return read_windows(recorder, array, _one_window(array, out.shape, starts))


def _dynamic_update_slice(
    recorder: Recorder, out: Aval, array: View, update: View, *starts: View
) -> View:
    windows = _one_window(array, update.shape, starts)
    result = writable(recorder, array, windows, any_varies(array, update, *starts))
    write_windows(recorder, "set", result, windows, update, moves=True)
    return result


def _is_whole(value: Array) -> Array:
    return (value == jnp.floor(value)) & (jnp.abs(value) < 2**31)


def _signed_in_order(value: Array) -> Array:
    return jax.lax.bitcast_convert_type(value, I64) ^ np.iinfo(I64).min


def _integer_in_order(value: Array, all_are_whole: Array) -> Array:
    """Return an integer that sorts as a float does: with all zeros equal, and NaN last."""
    value = value.astype(float)
    value = jnp.where(value != value, np.nan, jnp.where(value == 0, 0.0, value))
    bits = jax.lax.bitcast_convert_type(value, I64)
    bits = jnp.where(bits < 0, bits ^ np.iinfo(I64).max, bits)
    # Integers that are close together are sorted by counting, which is quicker.
    return jnp.where(all_are_whole, value.astype(np.int32).astype(I64), bits)


def _as_integers(recorder: Recorder, key: View) -> View:
    """Return signed integers that sort as some keys do."""
    if key.dtype == U64:
        return recorder.apply(_signed_in_order, key, dtype=I64)
    if key.dtype.kind != "f" or not key.size:
        return converted(recorder, key, I64)
    all_are_whole = recorder.total("min", recorder.apply(_is_whole, key, dtype=BOOL), key.axes)
    return recorder.apply(_integer_in_order, key, all_are_whole, dtype=I64)


def _sort(
    recorder: Recorder, out: Aval, *arrays: View, dimension: int, num_keys: int, **_: object
) -> list[View]:
    """Sort stably by each key in turn, from the one that matters least."""
    shape = arrays[0].shape
    length = shape[dimension]
    outer = arrays[0].axes_but([dimension])
    lines = arrays[0].length(outer)

    def in_order(array: View, order: View) -> View:
        result = recorder.new(shape, array.dtype, any_varies(array, order), [*outer, dimension])
        operands = [recorder.matrix(view, outer, [dimension]) for view in (array, order, result)]
        recorder.call(routines.take(), lines, length, *operands, numbers=(length,))
        return result

    def order_of(key: View) -> View:
        key = _as_integers(recorder, key)
        room = recorder.new((routines.room_to_sort(length),), I64, key.buffer.varies)
        order = recorder.new(shape, I64, key.buffer.varies, [*outer, dimension])
        recorder.call(
            routines.order(),
            lines,
            length,
            recorder.matrix(key, outer, [dimension]),
            recorder.matrix(room, [], [0]),
            recorder.matrix(order, outer, [dimension]),
        )
        return order

    order = order_of(arrays[num_keys - 1])
    for key in reversed(arrays[: num_keys - 1]):
        order = in_order(order, order_of(in_order(key, order)))
    return [in_order(array, order) for array in arrays]


ADDRESSING_RULES: dict[str, Rule] = {
    "gather": _gather,
    "scatter": partial(_scatter, "set"),
    "scatter-add": partial(_scatter, "add"),
    "scatter-mul": partial(_scatter, "mul"),
    "scatter-max": partial(_scatter, "max"),
    "scatter-min": partial(_scatter, "min"),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "sort": _sort,
}
