"""What every design provides, and the design that a user writes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from .._errors import InputError, whole_number
from .._jax import Array, Tree, pytree, traced
from ..engine import Estimator, Layout, Procedure, as_arrays
from ..tracing import explained


class Design:
    """A data-generating model. Use a built-in one, or `Custom` for your own."""

    _static: tuple[str, ...] = ()
    _independent_rows = True
    truth: Tree

    @property
    def methods(self) -> tuple[str, ...]:
        """The names of the built-in methods."""
        return ()

    @property
    def terms(self) -> list[str]:
        """A name for each number in `truth`."""
        paths = jax.tree.leaves_with_path(self.truth)
        names = [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "beta", x)
            for path, x in paths
        ]
        return [f"{name}{i}" if x.ndim else name for name, x in names for i in range(x.size)]

    def draw(self, key: Array) -> Tree:
        """One row."""
        raise InputError(
            "This design's rows are not independent, so it draws whole data sets only."
        )

    def sample(self, key: Array | int, n: int) -> Tree:
        """One data set of n rows, from a JAX key or an integer seed."""
        key = jax.random.key(key) if isinstance(key, int) else key
        return _compiled_sample(self, key, whole_number("n", n))

    def estimator(self, method: str, nuisance: str = "estimated") -> Estimator | Procedure:
        """The built-in method of this name."""
        raise InputError(
            f"A custom design has no method '{method}'. Give estimators by name: "
            f"{{'mine': mejax.Estimator(psi, init)}}."
        )

    def _sample(self, key: Array, n: int) -> Tree:
        # Row i has its own key, so that every back end draws the same data.
        return jax.vmap(lambda i: self.draw(jax.random.fold_in(key, i)))(
            np.arange(n, dtype=np.uint32)
        )

    def _population(self, resolution: float, built_in: bool) -> tuple[Tree, Array] | None:
        """Rows and weights that integrate over the design, or None if it has no quadrature rule."""
        return None

    def _finite_variance(self, method: str | None, limit: Array) -> Array:
        """Whether the moments that the method's ACM needs exist."""
        return True

    def _gamma(self, blocks: Tree) -> Array | None:
        """The nuisance parameters in the literature's coordinates, where the stack's differ."""
        return None

    def _arguments(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        shown = {
            k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in self._arguments().items()
        }
        given = ", ".join(f"{k}={v!r}" for k, v in shown.items() if v is not None)
        return f"{type(self).__name__}({given})"


@partial(jax.jit, static_argnums=2)
def _compiled_sample(design: Design, key: Array, n: int) -> Tree:
    return design._sample(key, n)


@pytree
class Custom(Design):
    """A user's own design.

    Args:
        draw: `draw(key, *args)`, a pure JAX function that returns one row.
        truth: The true values of what the estimators report.
        sample: In place of `draw`, `sample(key, n, *args)` for a whole data set of dependent rows.
        args: Numbers for either, which can change with no new compilation.
        terms: A name for each true value.
    """

    _static = ("_row", "_whole", "_terms")

    def __init__(
        self,
        draw: Callable[..., Tree] | None = None,
        truth: Tree = None,
        *,
        sample: Callable[..., Tree] | None = None,
        args: tuple[Any, ...] = (),
        terms: list[str] | None = None,
    ) -> None:
        if (draw is None) == (sample is None) or not callable(draw or sample):
            raise InputError(
                "Custom needs one function: draw(key) for a row, or sample=f(key, n) for a data "
                "set."
            )
        if truth is None:
            raise InputError("Custom needs truth=, the true values of the parameters.")
        self._row, self._whole, self.args = draw, sample, tuple(args)
        self.truth = jax.tree.map(lambda x: x if traced(x) else np.asarray(x), as_arrays(truth))
        self._terms = None if terms is None else tuple(map(str, terms))
        size = Layout.of(self.truth).size
        if self._terms is not None and len(self._terms) != size:
            raise InputError(f"There are {len(self._terms)} terms for {size} true values.")

    @property
    def _independent_rows(self) -> bool:  # type: ignore[override]
        return self._row is not None

    @property
    def terms(self) -> list[str]:
        return super().terms if self._terms is None else list(self._terms)

    def draw(self, key: Array) -> Tree:
        row = self._row
        return (
            super().draw(key)
            if row is None
            else as_arrays(explained("draw", lambda: row(key, *self.args)))
        )

    def sample(self, key: Array | int, n: int) -> Tree:
        # Not compiled, since the user's function may read values that have since changed.
        return self._sample(
            jax.random.key(key) if isinstance(key, int) else key, whole_number("n", n)
        )

    def _sample(self, key: Array, n: int) -> Tree:
        whole = self._whole
        return (
            super()._sample(key, n)
            if whole is None
            else as_arrays(explained("sample", lambda: whole(key, n, *self.args)))
        )
