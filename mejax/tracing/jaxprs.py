"""Reading a jaxpr: its inner parts, and a digest that is equal only for equal computations."""

import hashlib
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_LIBRARY_FOLDERS = (f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parents[1]}{os.sep}")
# A rule for a derivative is a function that is traced later. `programs` digests its result.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
HIGH_LEVEL = "call_hi_primitive"  # in newer versions of JAX, an operation defined by others


def lowered(equation: Any) -> Any:
    """The jaxpr that a high-level operation stands for."""
    definition = partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(definition)(*(var.aval for var in equation.invars))


def opened(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants, whether or not they came as one."""
    return getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for part in value if isinstance(value, tuple | list) else (value,):
            if hasattr(part, "eqns"):
                yield part


def all_equations(closed: Any) -> Iterator[Any]:
    for equation in closed.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


def from_library(closed: Any) -> bool:
    """Whether it is the trace of one of JAX's functions or of ours, and not of a user's."""
    source = opened(closed)[0].debug_info.func_src_info or ""
    return any(folder in source for folder in _LIBRARY_FOLDERS)


def digest(closed: Any, rounded: bool = False) -> str:
    """Of the operations and the constants.

    A `rounded` one can be compared between machines, whose last bits may differ.
    """
    done: dict[int, tuple[str, Any]] = {}  # each with its jaxpr, so that no id is used again

    def number(value: Any) -> str:
        if isinstance(value, jax.core.Tracer):
            return "tracer"
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        if rounded and array.dtype == np.float64:
            array = array.view(np.int64) >> 20
        return hashlib.sha1(array.tobytes(), usedforsecurity=False).hexdigest()

    def parameter(value: Any) -> str:
        if hasattr(value, "eqns"):
            return whole(value)
        if type(value) in (tuple, list):
            return f"({','.join(map(parameter, value))})"
        if isinstance(value, np.ndarray | jax.Array):
            return number(value)
        text = repr(value)
        return type(value).__name__ if rounded and " at 0x" in text else text

    def whole(closed: Any) -> str:
        if id(closed) not in done:
            jaxpr, consts = opened(closed)
            names: dict[Any, int] = {}

            def name(var: Any) -> str:
                if isinstance(var, Literal):
                    return f"{number(var.val)}:{var.aval}"
                return (
                    str(names[var])
                    if var in names
                    else f"{names.setdefault(var, len(names))}:{var.aval}"
                )

            words = [*map(number, consts), *map(name, (*jaxpr.constvars, *jaxpr.invars))]
            for equation in jaxpr.eqns:
                words += [
                    equation.primitive.name,
                    *map(name, (*equation.invars, *equation.outvars)),
                ]
                if equation.primitive.name == HIGH_LEVEL:  # its text leaves out its constants
                    words.append(whole(lowered(equation)))
                    continue
                words += [
                    f"{key}={parameter(value)}"
                    for key, value in sorted(equation.params.items())
                    if key not in _RULES
                ]
            words += ["->", *map(name, jaxpr.outvars)]
            done[id(closed)] = hashlib.sha256(" ".join(words).encode()).hexdigest(), closed
        return done[id(closed)][0]

    return whole(closed)
