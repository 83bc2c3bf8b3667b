"""Refuse a constant index past the end of an array. JAX would clamp it, and fit another model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import Literal

from .._errors import InputError
from .jaxprs import from_library, inner_jaxprs, opened


def _broadcast(out: Any, x: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(out.ndim)]), out.shape)


# The operations by which JAX turns an index as written into the operand of a slice.
_FOLD: dict[str, Callable[..., Any]] = {
    "add": lambda out, a, b, **_: a + b,
    "sub": lambda out, a, b, **_: a - b,
    "mul": lambda out, a, b, **_: a * b,
    "lt": lambda out, a, b: a < b,
    "select_n": lambda out, which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda out, x, **_: x,
    "broadcast_in_dim": _broadcast,
    "reshape": lambda out, x, **_: x.reshape(out.shape),
    "squeeze": lambda out, x, **_: x.reshape(out.shape),
    "concatenate": lambda out, *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda out, *xs, axis: np.stack(xs, axis),
    "iota": lambda out, dimension, **_: np.indices(out.shape)[dimension],
}


def _windows(equation: Any, args: list[Any]) -> list[tuple[Any, int, int]]:
    """For each indexed axis: the starts if they are known, the window's width, and the length."""
    name, params = equation.primitive.name, equation.params
    if name in ("dynamic_slice", "dynamic_update_slice"):
        shape = equation.invars[0].aval.shape
        widths = params.get("slice_sizes") or equation.invars[1].aval.shape
        return list(zip(args[len(args) - len(shape) :], widths, shape, strict=False))
    if not (name == "gather" or name.startswith("scatter")) or args[1] is None:
        return []
    shape, numbers = equation.invars[0].aval.shape, params["dimension_numbers"]
    if name == "gather":
        # A fill, or a clip of an array of indices, is the user's own choice.
        mode = params["mode"].name
        if mode == "FILL_OR_DROP" or (mode == "CLIP" and args[1].ndim > 1):
            return []
        axes, widths = numbers.start_index_map, params["slice_sizes"]
    else:
        axes, widths = numbers.scatter_dims_to_operand_dims, [1] * len(shape)
    return [(args[1][..., i], widths[axis], shape[axis]) for i, axis in enumerate(axes)]


def _whole_numbers(var: Any) -> bool:
    return getattr(getattr(var.aval, "dtype", None), "kind", "") in ("i", "u", "b")


def require_indices_in_range(what: str, closed: Any, inputs: list[Any] | None = None) -> None:
    """`inputs` holds the values of the jaxpr's inputs that are constant, and None for the rest."""
    jaxpr, consts = opened(closed)
    known = dict(zip(jaxpr.invars, inputs or (), strict=False))
    for var, value in zip(jaxpr.constvars, consts, strict=False):
        if _whole_numbers(var) and not hasattr(value, "_trace"):
            known[var] = np.asarray(value)
    for equation in jaxpr.eqns:
        name, out = equation.primitive.name, equation.outvars[:1]
        args = [
            np.asarray(var.val) if isinstance(var, Literal) else known.get(var)
            for var in equation.invars
        ]
        if name in _FOLD and _whole_numbers(out[0]) and all(x is not None for x in args):
            value = _FOLD[name](out[0].aval, *args, **equation.params)
            known[out[0]] = np.asarray(value).astype(out[0].aval.dtype)
        for starts, width, length in _windows(equation, args):
            if starts is not None and len(bad := starts[(starts < 0) | (starts + width > length)]):
                index = bad[0] - length if bad[0] < 0 else bad[0] + width - 1
                raise InputError(
                    f"{what} uses the index {index} in an axis of length {length}, which is out of "
                    "range. Check it for a typo, and that init and the data have as many values "
                    "as it expects. Indices count from 0."
                )
        for inner in inner_jaxprs(equation):
            if not from_library(inner):
                require_indices_in_range(what, inner, args if name in ("jit", "pjit") else None)
