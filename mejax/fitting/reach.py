"""Whether a formula's curves can be corrected: they must be smooth wherever the truth may lie."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, listed
from .._jax import Array
from ..engine import at_rows
from ..formula.design_row import Products
from ..methods.model import Model, Record
from ..methods.view import View
from ..scores.quadrature import MAX_CURVED
from .regression import Regression

FARTHEST_NODE = 6.5  # in standard deviations of the error
_ROWS, _GRID, _HALVINGS = 12, 2001, 36


def _some_rows(n: int, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, n - 1, count).astype(int))


def _along(regression: Regression, a: int, rows: np.ndarray) -> Callable[[Array], np.ndarray]:
    """The curves, as (curves, points, rows), when covariate `a` takes values (points, rows)."""
    columns, inputs = regression.model.columns, regression.inputs
    assert isinstance(columns, Products)
    carried = [] if regression.record.carried is None else list(regression.record.carried[rows].T)

    def curves(at: np.ndarray) -> np.ndarray:
        x = [at if b == a else term.mean[rows] for b, term in enumerate(inputs.continuous)]
        with np.errstate(all="ignore"):
            return np.array([np.broadcast_to(v, at.shape) for v in columns.curves(x, carried)])

    return curves


def _jump(curves: Callable[[Array], np.ndarray], grid: np.ndarray) -> float | None:
    """Where a curve jumps: the sharpest change on the grid survives any halving of its interval."""
    values, rows = curves(grid), np.arange(grid.shape[1])
    for j, own in enumerate(np.nan_to_num(values, posinf=0.0, neginf=0.0)):
        steps = np.diff(own, axis=0)
        sharpest = 1 + np.argmax(abs(2 * steps[1:-1] - steps[:-2] - steps[2:]), axis=0)
        low, high = grid[sharpest, rows], grid[sharpest + 1, rows]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            with np.errstate(invalid="ignore"):
                left, right = abs(np.diff(curves(np.array([low, middle, high]))[j], axis=0))
            low, high = np.where(left > right, [low, middle], [middle, high])
        jumps = np.maximum(left, right) > 1e-4 * np.ptp(own, axis=0) + 1e-12 * abs(own).max()
        if jumps.any():
            return float(low[np.argmax(jumps)])
    return None


def require_smooth(regression: Regression) -> None:
    if regression.model.columns.monomials is not None:
        return
    rows = _some_rows(regression.inputs.n, _ROWS)
    for a, term in enumerate(regression.inputs.continuous):
        low, high = term.mean.min(), term.mean.max()
        margin = (high - low) / 997  # so that no knot is likely to be a point of the grid
        grid = np.linspace(low - margin, high + 2 * margin, _GRID)[:, None] + np.zeros(len(rows))
        if (place := _jump(_along(regression, a, rows), grid)) is not None:
            raise InputError(
                f"A term jumps where {term.name} is {round(place, 9):.4g}. That is a step function "
                "of a noisy covariate, which no method here corrects. Use a spline, or a hinge "
                f"such as maximum({term.name} - {round(place, 9):.4g}, 0)."
            )


def require_few_terms(regression: Regression) -> None:
    model = regression.model
    if regression.method.uses_nodes(model) and model.columns.noisy > MAX_CURVED:
        raise InputError(
            f"With a curve in a noisy covariate, method '{regression.method_name}' takes up to "
            f"{MAX_CURVED} me() terms, and there are {model.columns.noisy}. Make the terms linear, "
            "or use polynomials with method='rc'."
        )


def require_defined(regression: Regression, error_var: dict[str, float]) -> None:
    """For a fit that failed: was a curve undefined at some of its nodes?"""
    if regression.model.columns.monomials is not None:
        return
    for a, term in enumerate(regression.inputs.continuous):
        rows = np.argsort(term.mean)[_some_rows(regression.inputs.n, 200)]
        reach = FARTHEST_NODE * np.sqrt(error_var.get(term.name, term.mean.var()))
        nodes = term.mean[rows] + reach * np.linspace(-1, 1, 9)[:, None]
        undefined = ~np.isfinite(_along(regression, a, rows)(nodes)).all(axis=0)
        if undefined.any():
            terms = listed(regression.inputs.recipe.coefficients_of(term.name))
            raise InputError(
                f"One of the terms {terms} is undefined at values that the true {term.name} may "
                f"take, such as {nodes[undefined][np.argmin(abs(nodes[undefined]))]:.3g}. For an "
                "error that is additive on the log scale, write me(log(w), ...)."
            )


def _design_row(record: Record, model: Model) -> Array:
    view = View(model, {}, record)
    return jnp.asarray(view.recorded.design(view.at_readings.features[0]))


def require_row_by_row(regression: Regression) -> None:
    """A user's function that looks at its whole column would mean something else at a node."""
    columns = regression.model.columns
    if not isinstance(columns, Products) or not any(e.functions for e in columns.expressions):
        return
    rows = _some_rows(regression.inputs.n, 50)
    some = jax.tree.map(lambda x: x[rows], regression.record)
    alone = at_rows(_design_row, some, regression.model)
    if not np.allclose(alone, regression.observed[rows], rtol=1e-5, atol=1e-5):
        raise InputError(
            "A function of a noisy covariate must work on each value alone, but one from context= "
            "gives another result for a whole column. Write any mean or scale in it as a number."
        )
