"""JAX's array primitives, on NumPy arrays whose elements are scalar nodes."""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .elementwise import maximum, minimum
from .graph import (
    BOOL,
    F64,
    I64,
    MAX_NODES,
    TANGENT,
    Node,
    Unsupported,
    apply,
    const,
    convert,
    make,
    select,
    total,
)

Nodes = Any  # a NumPy array of nodes, or of random keys
SHORT = 12  # up to this length, an array is indexed by comparing with each position


def build(shape: Sequence[int], element: Callable[..., Any]) -> Nodes:
    if math.prod(shape) > MAX_NODES:
        raise Unsupported(f"an array of shape {tuple(shape)} is too large to unroll")
    out = np.empty(tuple(shape), object)
    for index in np.ndindex(*shape):
        out[index] = element(*index)
    return out


def each(function: Callable[..., Any], *arrays: Nodes) -> Nodes:
    spread = np.broadcast_arrays(*arrays)
    return build(spread[0].shape, lambda *i: function(*(x[i] for x in spread)))


def _over(x: Nodes, axes: Sequence[int], function: Callable[[list[Node]], Node]) -> Nodes:
    kept = [i for i in range(x.ndim) if i not in axes]
    x = x.transpose([*kept, *axes])
    return build(x.shape[: len(kept)], lambda *i: function(list(x[(*i, ...)].ravel())))


def _reduce(
    op: Callable[[Node, Node], Node], empty: Any, out: Any, x: Nodes, axes: Any, **_: Any
) -> Nodes:
    return _over(x, axes, lambda xs: reduce(op, xs) if xs else const(empty, out.dtype))


def _arg_extreme(
    beats: Callable[[Node, Node], Node], out: Any, x: Nodes, axes: Any, **_: Any
) -> Nodes:
    def position(values: list[Node]) -> Node:
        best, where = values[0], const(0, out.dtype)
        for i, value in enumerate(values[1:], 1):
            wins = beats(value, best) | (apply("ne", value, value) & apply("eq", best, best))
            best, where = select(wins, value, best), select(wins, i, where)
        return where

    return _over(x, axes, position)


def _cumulate(
    op: Callable[[Node, Node], Node], out: Any, x: Nodes, axis: int, reverse: bool
) -> Nodes:
    result = x.copy()
    view = np.moveaxis(result, axis, 0)[:: -1 if reverse else 1]
    for i in range(1, len(view)):
        view[i : i + 1] = each(op, view[i - 1 : i], view[i : i + 1])
    return result


def _dot_general(out: Any, a: Nodes, b: Nodes, dimension_numbers: Any, **_: Any) -> Nodes:
    def arrange(x: Nodes, summed: Sequence[int], batch: Sequence[int]) -> Nodes:
        groups = (batch, [i for i in range(x.ndim) if i not in (*summed, *batch)], summed)
        shape = [math.prod(x.shape[i] for i in group) for group in groups]
        x = each(lambda v: convert(v, out.dtype), x)
        return x.transpose([i for group in groups for i in group]).reshape(shape)

    if out.dtype == BOOL:
        raise Unsupported("a product of boolean matrices")
    summed, batch = dimension_numbers
    a, b = arrange(a, summed[0], batch[0]), arrange(b, summed[1], batch[1])
    return build(
        (*a.shape[:2], b.shape[1]),
        lambda k, i, j: total(map(operator.mul, a[k, i], b[k, j]), out.dtype),
    ).reshape(out.shape)


def _broadcast(out: Any, x: Nodes, broadcast_dimensions: Sequence[int], **_: Any) -> Nodes:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(out.ndim)]), out.shape)


def _slice(out: Any, x: Nodes, start_indices: Any, limit_indices: Any, strides: Any) -> Nodes:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def _pad(out: Any, x: Nodes, fill: Nodes, padding_config: Any) -> Nodes:
    result = np.full(out.shape, fill.item(), object)
    for index in np.ndindex(*x.shape):
        at = [low + i * (gap + 1) for i, (low, _, gap) in zip(index, padding_config, strict=True)]
        if all(0 <= i < size for i, size in zip(at, out.shape, strict=True)):
            result[tuple(at)] = x[index]
    return result


def _placements(
    starts: Sequence[Node | int], last: Sequence[int], clamp: bool
) -> list[tuple[Node, tuple[int, ...]]]:
    """Every position that a window may take, with the condition under which it does."""
    axes = []
    for start, limit in zip(starts, last, strict=True):
        at = convert(start, I64) if isinstance(start, Node) else const(start, I64)
        if clamp:
            at = minimum(maximum(at, const(0, I64)), const(limit, I64))
        options = [int(at.value)] if at.op == "const" else range(limit + 1)
        axes.append([(apply("eq", at, i), i) for i in options if 0 <= i <= limit])
    true = const(True, BOOL)
    return [
        (reduce(operator.and_, (hit for hit, _ in choice), true), tuple(i for _, i in choice))
        for choice in itertools.product(*axes)
    ]


def _table(x: Nodes) -> Any:
    """Where a kernel finds these numbers in memory: as constants, or in a row of one operand."""
    first = x.flat[0]
    if not isinstance(first, Node) or first.level:
        return None
    if all(v.op == "const" and float(v.value) == v.value for v in x.flat):
        return "constants", tuple(float(v.value) for v in x.flat)
    if first.op == "load" and all(
        v.op == "load" and v.value == (first.value[0], first.value[1] + i)
        for i, v in enumerate(x.flat)
    ):
        return "operand", first.value
    return None


def _looked_up(
    x: Nodes, table: Any, starts: Sequence[Node | int], sizes: Sequence[int], fill: Node | None
) -> Nodes:
    """As `_read`, with one load for each element of the window."""
    inside, corner = const(True, BOOL), const(0, I64)
    for start, size, length in zip(starts, sizes, x.shape, strict=True):
        at = convert(start, I64) if isinstance(start, Node) else const(start, I64)
        within = minimum(maximum(at, const(0, I64)), const(length - size, I64))
        inside, corner = inside & apply("eq", at, within), corner * length + within

    def element(*index: int) -> Node:
        place = corner + int(np.ravel_multi_index(index, x.shape))
        value = convert(make("lookup", F64, (place,), table), x.flat[0].dtype)
        return value if fill is None else select(inside, value, fill)

    return build(sizes, element)


def _read(x: Nodes, starts: Sequence[Node | int], sizes: Sequence[int], fill: Node | None) -> Nodes:
    """A window of x. Out of range it is `fill`, or without one is moved into range."""
    moves = any(isinstance(start, Node) and start.op != "const" for start in starts)
    if moves and x.size > SHORT * math.prod(sizes) and (table := _table(x)):
        return _looked_up(x, table, starts, sizes, fill)
    windows = [
        (hit, x[(*(slice(i, i + size) for i, size in zip(at, sizes, strict=True)), ...)])
        for hit, at in _placements(starts, np.subtract(x.shape, sizes).tolist(), fill is None)
    ]
    if len(windows) > SHORT and any(getattr(v, "level", 0) & TANGENT for v in x.flat):
        # A chain of selections would mask each earlier tangent again at every link.
        return build(sizes, lambda *i: total(select(hit, own[i], 0.0) for hit, own in windows))
    result = windows.pop(0)[1] if fill is None else np.full(tuple(sizes), fill, object)
    for hit, window in windows:
        result = each(partial(select, hit), window, result)
    return result


def _write(
    x: Nodes, starts: Sequence[Node | int], new: Nodes, op: Callable[..., Node], clamp: bool
) -> Nodes:
    result = x.copy()
    for hit, at in _placements(starts, np.subtract(x.shape, new.shape).tolist(), clamp):
        window = (*(slice(i, i + size) for i, size in zip(at, new.shape, strict=True)), ...)
        result[window] = each(partial(select, hit), each(op, result[window], new), result[window])
    return result


def _starts(
    rank: int, indices: Nodes, at: tuple[int, ...], axes: Any, batch_axes: Any, index_axes: Any
) -> list[Node | int]:
    known = dict(zip(axes, indices[at], strict=True))
    known.update({axis: at[i] for axis, i in zip(batch_axes, index_axes, strict=True)})
    return [known.get(axis, 0) for axis in range(rank)]


def _gather(
    out: Any,
    x: Nodes,
    indices: Nodes,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> Nodes:
    d = dimension_numbers
    fill = const(fill_value, out.dtype) if mode.name == "FILL_OR_DROP" else None
    result = np.empty(out.shape, object)
    view = np.moveaxis(result, d.offset_dims, range(-len(d.offset_dims), 0))
    for at in np.ndindex(*indices.shape[:-1]):
        starts = _starts(
            x.ndim,
            indices,
            at,
            d.start_index_map,
            d.operand_batching_dims,
            d.start_indices_batching_dims,
        )
        view[(*at, ...)] = _read(x, starts, slice_sizes, fill).reshape(view.shape[len(at) :])
    return result


def _scatter(
    op: Callable[..., Node],
    out: Any,
    x: Nodes,
    indices: Nodes,
    updates: Nodes,
    dimension_numbers: Any,
    mode: Any,
    **params: Any,
) -> Nodes:
    d = dimension_numbers
    if op is _replace and params["update_jaxpr"] is not None:
        raise Unsupported("a scatter that applies a function")
    view = np.moveaxis(updates, d.update_window_dims, range(-len(d.update_window_dims), 0))
    for at in np.ndindex(*indices.shape[:-1]):
        starts = _starts(
            x.ndim,
            indices,
            at,
            d.scatter_dims_to_operand_dims,
            d.operand_batching_dims,
            d.scatter_indices_batching_dims,
        )
        new = np.expand_dims(view[(*at, ...)], (*d.inserted_window_dims, *d.operand_batching_dims))
        x = _write(x, starts, new, op, mode.name == "CLIP")
    return x


def _replace(old: Node, new: Node) -> Node:
    return new


def _zeros(out: Any, **_: Any) -> Nodes:
    return np.full(out.shape, const(0, out.dtype), object)


def _polynomial(out: Any, x: Nodes, *terms: Nodes, **_: Any) -> Nodes:
    return each(lambda v, *cs: reduce(lambda value, c: value * v + c, reversed(cs)), x, *terms)


# Each rule takes the shape and type of its first result, its operands, and its parameters.
ARRAY_RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda out, x, dimensions=None, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(out.shape),
    "squeeze": lambda out, x, **_: x.reshape(out.shape),
    "transpose": lambda out, x, permutation: x.transpose(permutation),
    "rev": lambda out, x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "pad": _pad,
    "concatenate": lambda out, *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda out, *xs, axis: np.stack(xs, axis),
    "unstack": lambda out, x, axis: [y.squeeze(axis) for y in np.split(x, x.shape[axis], axis)],
    "split": lambda out, x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "tile": lambda out, x, reps: np.tile(x, reps),
    "iota": lambda out, dimension, **_: build(out.shape, lambda *i: const(i[dimension], out.dtype)),
    "dynamic_slice": lambda out, x, *starts, **_: _read(
        x, [s.item() for s in starts], out.shape, None
    ),
    "dynamic_update_slice": lambda out, x, new, *starts: _write(
        x, [s.item() for s in starts], new, _replace, True
    ),
    "gather": _gather,
    "empty": _zeros,
    "empty2": _zeros,
    "scatter": partial(_scatter, _replace),
    "scatter-add": partial(_scatter, operator.add),
    "scatter-sub": partial(_scatter, operator.sub),
    "scatter-mul": partial(_scatter, operator.mul),
    "dot_general": _dot_general,
    "polynomial": _polynomial,
    "reduce_sum": lambda out, x, axes, **_: _over(x, axes, partial(total, dtype=out.dtype)),
    "reduce_prod": partial(_reduce, operator.mul, 1),
    "reduce_max": partial(_reduce, maximum, -math.inf),
    "reduce_min": partial(_reduce, minimum, math.inf),
    "reduce_and": partial(_reduce, operator.and_, True),
    "reduce_or": partial(_reduce, operator.or_, False),
    "argmax": partial(_arg_extreme, operator.gt),
    "argmin": partial(_arg_extreme, operator.lt),
    "cumsum": partial(_cumulate, operator.add),
    "cumprod": partial(_cumulate, operator.mul),
    "cummax": partial(_cumulate, maximum),
    "cummin": partial(_cumulate, minimum),
}
