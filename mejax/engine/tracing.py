"""Trace a user's function once, and keep the jaxpr for both back ends."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from .._errors import InputError
from .._fingerprint import fingerprint
from .._jax import Array, Tree, real, traced
from .layout import Layout

T = TypeVar("T")
Aval = jax.ShapeDtypeStruct
MAX_TRACES = 256
lock = threading.RLock()
_traces: OrderedDict[Hashable, tuple[Any, Any]] = OrderedDict()


def remembered(function: Any, signature: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, reused while the function, the values it reads and the signature stay."""
    try:
        key: Hashable = (function, signature, real())
        hash(key)
    except TypeError:
        return compute()
    with lock:
        if key in _traces and _traces[key][0] == fingerprint(function):
            _traces.move_to_end(key)
            return _traces[key][1]
        result = compute()
        if not getattr(result, "captured", None):
            _traces[key] = (fingerprint(function), result)
            if len(_traces) > MAX_TRACES:
                _traces.popitem(last=False)
        return result


def explained(what: str, trace: Callable[[], T]) -> T:
    """Run a trace, and turn JAX's complaints into advice."""
    try:
        return trace()
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(
            f"{what} passes a traced value to NumPy. Use jax.numpy (jnp.exp, jnp.array) inside it."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"{what} uses a Python `if`, `and`, `or`, `min` or `max` on a traced value. "
            "Use jnp.where(condition, a, b), or jnp.minimum and jnp.maximum."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise InputError(
            f"{what} needs a traced value as a Python number, as float(), math.exp, range() and "
            "NumPy do. Use jax.numpy, and pass sizes as Python integers."
        ) from error
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, KeyError) as error:
        hint = " If it uses NumPy, use jax.numpy." if "array element" in str(error) else ""
        raise InputError(
            f"{what} failed on one row: {type(error).__name__}: {error}{hint}"
        ) from error


def aval(x: Array, skip: int = 0) -> Aval:
    """The shape after `skip` axes, with floats at the working precision."""
    dtype = real() if x.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(x.dtype)
    return Aval(x.shape[skip:], dtype)


@dataclass(frozen=True)
class Arguments:
    """Extra arguments: floats and arrays are traced; integers, strings and functions are fixed."""

    tree: Any
    fixed: tuple[Any, ...]
    values: list[Array]

    @classmethod
    def of(cls, args: Tree) -> "Arguments":
        leaves, tree = jax.tree.flatten(args)
        free = [isinstance(x, float | np.generic) or hasattr(x, "__array__") for x in leaves]
        values = [
            x if isinstance(x, jax.core.Tracer) else np.asarray(x)
            for x, is_free in zip(leaves, free, strict=True)
            if is_free
        ]
        fixed = tuple(
            None if is_free else (type(x), x) for x, is_free in zip(leaves, free, strict=True)
        )
        return cls(tree, fixed, values)

    def rebuild(self, values: Sequence[Array]) -> Tree:
        take = iter(values).__next__
        return jax.tree.unflatten(self.tree, [take() if x is None else x[1] for x in self.fixed])


@dataclass(frozen=True)
class Coupled:
    """An estimating function of all the rows at once, for rows that depend on their neighbours.

    `function(params, data, *args)` returns a row of equations for each row of data.
    """

    function: Callable[..., Any]


@dataclass(eq=False)
class Equations:
    """ψ as a function of a flat vector, the leaves of a row, and the traced arguments."""

    jaxpr: Any
    layout: Layout
    row: list[Aval]
    args: list[Aval]
    count: int
    coupled: bool
    captured: list[Array]  # tracers that ψ closes over; they follow the arguments
    compiled: dict[Hashable, Any] = field(default_factory=dict)

    def __call__(self, theta: Array, row: Sequence[Array], args: Sequence[Array]) -> Array:
        inputs = zip((theta, *row, *args), self.jaxpr.in_avals, strict=True)
        return jaxpr_as_fun(self.jaxpr)(*(jnp.asarray(x, a.dtype) for x, a in inputs))[0]

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        with lock:
            if key not in self.compiled:
                self.compiled[key] = build()
            return self.compiled[key]


def trace(
    psi: Any,
    layout: Layout,
    row_tree: Any,
    row: list[Aval],
    args: Arguments,
    arg_avals: list[Aval],
    n: int,
) -> Equations:
    coupled = isinstance(psi, Coupled)
    function = psi.function if coupled else psi
    if not callable(function):
        raise InputError(
            f"psi must be a function psi(params, row, *args), not {type(psi).__name__}."
        )
    if coupled:
        row = [Aval((n, *x.shape), x.dtype) for x in row]

    def flat(theta: Array, *leaves: Array) -> Array:
        data = jax.tree.unflatten(row_tree, leaves[: len(row)])
        result = function(layout.unflatten(theta), data, *args.rebuild(leaves[len(row) :]))
        if coupled:
            return jax.vmap(lambda one: _as_vector(one, layout))(result)
        return _as_vector(result, layout)

    def compute() -> Equations:
        avals = [Aval((layout.size,), real()), *row, *arg_avals]
        jaxpr = explained("psi", lambda: jax.make_jaxpr(flat)(*avals))
        captured: list[Array] = []
        if traced(list(jaxpr.consts)):
            captured, body = list(jaxpr.consts), jaxpr.jaxpr
            jaxpr = jax.make_jaxpr(
                lambda *x: jax.core.eval_jaxpr(body, x[len(avals) :], *x[: len(avals)])
            )(*avals, *captured)
        return Equations(
            jaxpr, layout, row, arg_avals, jaxpr.out_avals[0].shape[-1], coupled, captured
        )

    signature = (layout, row_tree, tuple(row), args.tree, args.fixed, tuple(arg_avals))
    functions = tuple(x[1] for x in args.fixed if x is not None and callable(x[1]))
    return remembered((psi, *functions), signature, compute)


def _as_vector(result: Tree, layout: Layout) -> Array:
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(result)]
    count, shapes = sum(x.size for x in leaves), [x.shape for x in leaves]
    if count < layout.size or (
        count > layout.size and any(sum(k > 1 for k in s) > 1 for s in shapes)
    ):
        raise InputError(
            f"psi returned {count} values, of shape {shapes[0] if len(shapes) == 1 else shapes}, "
            f"for {layout.size} parameters. For one row it must return a vector with at least one "
            "equation for each parameter."
        )
    if any(jnp.iscomplexobj(x) for x in leaves):
        raise InputError("psi returned complex numbers. Return their real part.")
    return jnp.concatenate([x.ravel().astype(real()) for x in leaves])


def trace_on(psi: Any, layout: Layout, data: Tree, args: Arguments) -> Equations:
    """`trace` for the rows of one data set."""
    leaves, tree = jax.tree.flatten(data)
    row = [aval(x, 1) for x in leaves]
    return trace(psi, layout, tree, row, args, list(map(aval, args.values)), len(leaves[0]))
