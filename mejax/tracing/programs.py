"""Traced functions. Those that compute the same thing share one `Program`, and so its code."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._errors import InputError
from .._jax import Array, Tree, traced
from .arguments import Arguments, Aval
from .cache import Recent, remembered
from .indices import require_indices_in_range
from .jaxprs import all_equations, digest, from_library, inner_jaxprs, opened
from .once import Once
from .settings import JaxSettings

T = TypeVar("T")

_programs = Recent()
# JAX keys its own caches on this, so a new value makes it trace a jitted helper again.
_generation = jax.make_user_context(default_value=0)
_generations = itertools.count(1)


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


@dataclass(eq=False)
class Program:
    """A function of arrays, as a jaxpr."""

    jaxpr: Any
    consts: list[Array]
    avals: list[Aval]
    shapes: Tree  # of its result
    captured: list[Array]  # tracers that it closed over, which follow its other inputs
    digest: str
    compiled: Once = field(default_factory=Once)

    def __call__(self, *inputs: Array) -> Tree:
        own = [jnp.asarray(x, a.dtype) for x, a in zip(inputs, self.avals, strict=False)]
        consts = inputs[len(own) :] if self.captured else self.consts
        outputs = jax.core.eval_jaxpr(self.jaxpr, consts, *own)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)

    @property
    def captured_avals(self) -> list[Aval]:
        if not self.captured:
            return []
        return [Aval(var.aval.shape, var.aval.dtype) for var in self.jaxpr.constvars]

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """Something compiled from this program, built on first use."""
        return self.compiled.get((key, JaxSettings.current()), build)

    @property
    def jitted(self) -> Callable[..., Tree]:
        return self.once("jit", lambda: jax.jit(lambda *inputs: self(*inputs)))

    def signature(self) -> str:
        """A digest to compare with that of another process."""
        return digest(jax.make_jaxpr(lambda *inputs: self(*inputs))(*self.avals), rounded=True)


def _make_jaxpr(function: Callable[..., Tree], avals: Sequence[Aval]) -> tuple[Any, Tree]:
    return jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*avals)


def _with_forward_mode(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A `custom_vjp` has reverse derivatives only. Their transpose is the forward one."""
    wrapped = jax.custom_jvp(function)

    def rule(inputs: Any, tangents: Any) -> Any:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

        def of_moving(*values: Array) -> Tree:
            changed = dict(zip(moving, values, strict=True))
            return function(*(changed.get(i, x) for i, x in enumerate(inputs)))

        value, pull_back = jax.vjp(of_moving, *(inputs[i] for i in moving))
        push_forward = jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, value))[1]
        return value, push_forward(tuple(tangents[i] for i in moving))[0]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _user_parts(closed: Any) -> set[str]:
    """The primitives that hold a trace of a function of the user's."""
    return {
        equation.primitive.name
        for equation in all_equations(closed)
        if not all(map(from_library, inner_jaxprs(equation)))
    }


def _slope_digest(program: Program) -> str:
    """Of the derivative in the first input, which shows what custom rules do."""

    def slope(first: Array, *rest: Array) -> Any:
        return jax.jvp(lambda at: program(at, *rest), (first,), (first,))

    return digest(_make_jaxpr(slope, program.avals)[0])


def _frozen(value: Array) -> Array:
    """A constant that stays as it is when the user edits their array in place."""
    return value if isinstance(value, jax.Array) else np.array(value)


def _program(closed: Any, shapes: Tree, avals: Sequence[Aval]) -> Program:
    jaxpr, consts = opened(closed)
    captured = consts if traced(consts) else []
    return Program(
        jaxpr=jaxpr,
        consts=list(map(_frozen, consts)),
        avals=list(avals),
        shapes=shapes,
        captured=captured,
        digest=digest(closed),
    )


def trace_program(
    what: str, function: Callable[..., Tree], avals: Sequence[Aval], differentiated: bool = False
) -> Program:
    """Trace a function now. `what` names it in messages.

    If it is to be `differentiated` in its first input, its custom rules count as part of it.
    """
    closed, shapes = explained(what, lambda: _make_jaxpr(function, avals))
    require_indices_in_range(what, closed)
    parts, slope = _user_parts(closed), ""
    if not parts:
        program = _program(closed, shapes, avals)
    else:  # JAX remembers the trace of a jitted helper or a loop's body, with what it read
        if differentiated and "custom_vjp_call" in parts:
            function = _with_forward_mode(function)
        with _generation(next(_generations)):
            closed, shapes = explained(what, lambda: _make_jaxpr(function, avals))
            program = _program(closed, shapes, avals)
            custom = not parts.isdisjoint(("custom_jvp_call", "custom_vjp_call"))
            if differentiated and custom and not program.captured:
                slope = explained(what, lambda: _slope_digest(program))
    if program.captured:
        return program
    key = program.digest, slope, jax.tree.structure(shapes), JaxSettings.current()
    return _programs.setdefault(key, program)


def program_for(
    what: str, function: Callable[..., Tree], args: Arguments, avals: Sequence[Aval] | None = None
) -> Program:
    """`function(*args)`, as a program of the traced arguments."""
    avals = args.avals if avals is None else avals
    return remembered(
        (function, args.tree, args.fixed, tuple(avals)),
        lambda: trace_program(what, lambda *values: function(*args.rebuild(values)), avals),
    )


def run_compiled(function: Callable[..., Tree], *args: Any, what: str = "The function") -> Tree:
    """`jax.jit(function)(*args)`, but never from an outdated trace."""
    arguments = Arguments.of(args)
    program = program_for(what, function, arguments)
    return program.jitted(*arguments.values, *program.captured)
