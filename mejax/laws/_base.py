"""What every law provides."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, namespace


class Law:
    """The law of a number, or of a vector. `mean` and `var` have the shape of one draw."""

    _static: tuple[str, ...] = ()
    _symmetric = False

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return math.prod(self.shape)

    @property
    def mean(self) -> Array:
        return self._mean().reshape(self.shape)

    @property
    def var(self) -> Array:
        return self.cov.diagonal().reshape(self.shape)

    @property
    def sd(self) -> Array:
        return self.var**0.5

    @property
    def cov(self) -> Array:
        """The covariance, always as a matrix."""
        return self._cumulant(2).reshape(1, 1)

    def cgf(self, t: Array) -> Array:
        """The cumulant generating function, log E exp(t'X). It is NaN where that is infinite."""
        t = jnp.asarray(t) + 0.0
        if t.size == self.dim:
            return self._cgf(t.reshape(self.dim))
        return jnp.vectorize(self._cgf, signature="(d)->()")(t if self.shape else t[..., None])

    def cf(self, t: Array) -> Array:
        """The characteristic function, E exp(it'X)."""
        t = jnp.asarray(t) + 0.0
        return jnp.vectorize(self._cf, signature="(d)->()")(t if self.shape else t[..., None])

    def moment(self, order: int) -> Array:
        """E X^order for each coordinate."""
        moments: list[Array] = [np.ones(self.dim)]
        for r in range(order):
            moments.append(
                sum(math.comb(r, j) * self._cumulant(j + 1) * moments[r - j] for j in range(r + 1))
            )
        return moments[order].reshape(self.shape)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Independent draws, in an array of shape `shape + self.shape`."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        if not shape:
            return self._draw(key).reshape(self.shape)
        return jax.vmap(self._draw)(jax.random.split(key, math.prod(shape))).reshape(
            *shape, *self.shape
        )

    def nodes(self, count: int = 20) -> tuple[Array, Array]:
        """Quadrature points and weights, as accurate as `count` Gauss-Hermite nodes a side."""
        if self._effort() is None:
            raise InputError("This law has no quadrature rule.")
        points, weights = self._nodes(count)
        return points.reshape(-1, *self.shape), weights

    # Subclasses fill in the rest, on vectors of length `dim`.

    def _mean(self) -> Array:
        return self._cumulant(1)

    def _cumulant(self, order: int) -> Array:
        raise NotImplementedError

    def _cgf(self, t: Array) -> Array:
        raise NotImplementedError

    def _cf(self, t: Array) -> Array:
        return jnp.exp(self._cgf(1j * t))

    def _draw(self, key: Array) -> Array:
        raise NotImplementedError

    def _nodes(self, count: int) -> tuple[Array, Array]:
        raise NotImplementedError

    def _effort(self) -> tuple[int, ...] | None:
        """For each axis of the quadrature rule, its nodes as a multiple of `count`."""
        return None

    def _is_normal(self) -> bool:
        return False

    def _arguments(self) -> dict[str, Any]:
        return dict(vars(self))

    def _vector(self, value: Array) -> Array:
        return namespace(value).reshape(value, self.dim)

    def __repr__(self) -> str:
        shown = {
            k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in self._arguments().items()
        }
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"


def as_law(what: str, value: Any) -> Law:
    if not isinstance(value, Law):
        raise InputError(f"{what} must be a law, such as laws.Normal(var=0.3), not {value!r:.80}.")
    return value
