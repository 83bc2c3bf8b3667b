"""Laws made from other laws, or from a user's functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, whole_number
from .._jax import Array, namespace, pytree, real
from ..tracing import Arguments, Aval, remembered, trace_program
from . import _rules
from ._base import Law, as_law


@pytree
class Independent(Law):
    """A vector whose parts are independent, each with its own law."""

    def __init__(self, *parts: Law) -> None:
        if not parts:
            raise InputError("Independent needs at least one law.")
        self.parts = tuple(as_law("Each part of Independent", part) for part in parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(part.dim for part in self.parts),)

    @property
    def _symmetric(self) -> bool:  # type: ignore[override]
        return all(part._symmetric for part in self.parts)

    @property
    def cov(self) -> Array:
        blocks = [
            [a.cov if i == j else np.zeros((a.dim, b.dim)) for j, b in enumerate(self.parts)]
            for i, a in enumerate(self.parts)
        ]
        return namespace(blocks).block(blocks)

    def _split(self, t: Array) -> list[tuple[Law, Array]]:
        ends = np.cumsum([part.dim for part in self.parts])
        return [(part, t[end - part.dim : end]) for part, end in zip(self.parts, ends, strict=True)]

    def _cumulant(self, order: int) -> Array:
        values = [part._cumulant(order) for part in self.parts]
        return namespace(values).concatenate(values)

    def _cgf(self, t: Array) -> Array:
        return sum(part._cgf(own) for part, own in self._split(t))

    def _cf(self, t: Array) -> Array:
        return jnp.stack([part._cf(own) for part, own in self._split(t)]).prod()

    def _draw(self, key: Array) -> Array:
        # Each split costs as much as a draw, so a lone random part takes the key itself.
        alone = sum(part._effort() != () for part in self.parts) == 1
        keys = [key] * len(self.parts) if alone else list(jax.random.split(key, len(self.parts)))
        return jnp.concatenate(
            [part._draw(own) for part, own in zip(self.parts, keys, strict=True)]
        )

    def _nodes(self, count: int) -> tuple[Array, Array]:
        points, weights = _rules.product([part._nodes(count) for part in self.parts])
        return jnp.concatenate(points, axis=1), weights

    def _effort(self) -> tuple[int, ...] | None:
        efforts = [part._effort() for part in self.parts]
        return None if None in efforts else tuple(k for effort in efforts for k in effort or ())

    def _is_normal(self) -> bool:
        return all(part._is_normal() for part in self.parts)

    def __repr__(self) -> str:
        return f"Independent({', '.join(map(repr, self.parts))})"


@pytree
class Custom(Law):
    """A law from its cumulant generating function, whose derivatives give its moments.

    Args:
        cgf: A JAX function `cgf(t, *args)`; `t` is a number, or with `dim` a vector.
        draw: A function `draw(key, *args)` for one draw. Only simulation and `acm` need it.
        args: Numbers for both, which can change with no new compilation.
        dim: The length of the vector, if the law is not that of a number.
    """

    _static = ("_function", "_sampler", "_shape", "_inputs", "_code")

    def __init__(
        self,
        cgf: Callable[..., Array],
        *,
        draw: Callable[..., Array] | None = None,
        args: tuple[Any, ...] = (),
        dim: int | None = None,
    ) -> None:
        if not callable(cgf):
            raise InputError("cgf must be a function of t.")
        self._function, self._sampler, self.args = cgf, draw, tuple(args)
        given = Arguments.of(self.args)
        self._inputs = given.tree, given.fixed, tuple(given.avals)
        self._shape = () if dim is None else (whole_number("dim", dim),)

    @property
    def _code(self) -> Any:
        """What the functions compute now. As part of the pytree, it keeps `jit` up to date."""
        cgf, draw, shape = self._function, self._sampler, self._shape
        tree, fixed, avals = self._inputs

        def both(t: Array, *values: Array) -> Any:
            args = Arguments(tree, fixed, []).rebuild(values)
            return cgf(t, *args), draw and draw(jax.random.key(0), *args)

        program = remembered(
            (cgf, draw, shape, self._inputs),
            lambda: trace_program("A Custom law", both, [Aval(shape, real()), *avals]),
        )
        return program.digest

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def cov(self) -> Array:
        return jax.hessian(self._cgf)(jnp.zeros(self.dim))

    @property
    def _symmetric(self) -> bool:  # type: ignore[override]
        return all((abs(self._cumulant(k)) <= 1e-9 * self.sd**k).all() for k in (3, 5))

    def _cumulant(self, order: int) -> Array:
        def along(axis: Array) -> Array:
            derivative: Callable[[Array], Array] = lambda s: self._cgf(s * axis)  # noqa: E731
            for _ in range(order):
                derivative = jax.jacfwd(derivative)
            return derivative(0.0)

        return jnp.stack([along(axis) for axis in np.eye(self.dim)])

    def _cgf(self, t: Array) -> Array:
        return jnp.reshape(self._function(t.reshape(self.shape), *self.args), ())

    def _draw(self, key: Array) -> Array:
        if self._sampler is None:
            raise InputError("To draw from a Custom law, give it draw=, a function of a key.")
        return jnp.reshape(self._sampler(key, *self.args), self.dim)

    def _arguments(self) -> dict[str, Any]:
        return {"args": self.args}
