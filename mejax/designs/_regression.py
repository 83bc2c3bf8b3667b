"""Regressions on covariates that are measured with error."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from .._errors import InputError, one_of, whole_number
from .._jax import Array, Tree, numbers, pytree, require
from .._linalg import solve_definite, square_root, symmetric, upper
from ..engine import Staged
from ..laws import Independent, Law, Normal, _rules
from ..laws._base import as_law
from ..measurement import Measurement
from ..measurement.classical import KnownLaw
from ..measurement.covariates import KnownCovariates, StretchedCovariates
from ..measurement.replicates import Replicates
from ..methods.corrected_naive import from_naive
from ..methods.model import Columns, Model
from ..scores.families import Family, as_family
from ..scores.glm import Glm
from . import _outcomes
from ._base import Design
from ._rows import RowReader, listed_methods, resolve

MAX_POINTS = 2**20
FEWEST_NODES = 7  # with fewer for each axis, quasi-Monte Carlo does better
MAX_DEGREE = 10


class Regression(Design):
    """y depends on X through a GLM, and W = X + U is seen. A row is {"y", "w"}.

    With several `readings`, each has the law `error`, "w" is their mean, and their covariance is
    estimated from the row's "scatter" and "count".
    """

    _static: tuple[str, ...] = ("readings",)
    beta: Array
    x: Law
    error: Law
    readings: int
    _family: Family
    _dispersion: Array = 1.0
    _degree = 1

    def _set(self, beta: Any, x: Law, error: Law, readings: int) -> None:
        self.beta = numbers("beta", beta, (1,))
        self.x = as_law("x", x)
        self.error = as_law("error", error)
        self.readings = whole_number("readings", readings, 1, 100)
        if self.error.dim != self.x.dim:
            raise InputError(
                f"x has {self.x.dim} coordinates but error has {self.error.dim}. "
                "Use laws.Independent, with laws.Zero() for each exact covariate."
            )
        if len(self.beta) != 1 + self.x.dim * self._degree or len(self.beta) < 2:
            raise InputError(
                f"beta has {len(self.beta)} values, but needs an intercept and "
                f"{max(self.x.dim * self._degree, 1)} more."
            )

    @property
    def truth(self) -> Array:  # type: ignore[override]
        return self.beta

    @property
    def methods(self) -> tuple[str, ...]:
        return listed_methods(self._model())

    def _measurement(self, terms: tuple[int, ...]) -> Measurement:
        if self.readings > 1:
            return Replicates(terms=terms, correlated=True)
        return KnownLaw(terms=terms, law=self.error)

    def _model(self) -> Model:
        return Model(
            outcome=Glm(family=self._family),
            exact=1,
            columns=Columns(degrees=(self._degree,) * self.x.dim),
            measurements=(self._measurement(tuple(range(self.x.dim))),),
            reader=RowReader(),
        )

    def estimator(self, method: str, nuisance: str = "estimated") -> Staged:
        model = self._model()
        chosen = resolve(model, method)
        if one_of("nuisance", nuisance, ("estimated", "known")) == "known":
            model = replace(model, covariates=KnownCovariates(law=self.x))
        elif chosen.name == "cpn" and not isinstance(self.x, Normal):
            model = replace(model, covariates=StretchedCovariates(law=self.x))
        return from_naive(model).given(model) if chosen.name == "cpn" else chosen.build(model)

    def _mean(self, x: Array) -> Array:
        if self._degree == 1:
            return self._family.mean(self.beta[0] + x @ self.beta[1:])
        return sum(self.beta[r] * x[..., 0] ** r for r in range(self._degree + 1))

    def _record(self, y: Array, w: Array, deviations: Array = None) -> dict[str, Array]:
        row = {"y": y, "w": w}
        if deviations is not None:
            row["scatter"] = upper(deviations.T @ deviations)
            row["count"] = jnp.full_like(row["scatter"], self.readings)
        return row

    def _draw_truth(self, key: Array) -> tuple[Array, Array, Array]:
        """X, y, and a key for the error."""
        keys = jax.random.split(key, 3)
        x = self.x._draw(keys[0])
        return (
            x,
            _outcomes.DRAWS[self._family.law](keys[1], self._mean(x), self._dispersion),
            keys[2],
        )

    def draw(self, key: Array) -> dict[str, Array]:
        x, y, key = self._draw_truth(key)
        if self.readings == 1:
            return self._record(y, x + self.error._draw(key))
        errors = jax.vmap(self.error._draw)(jax.random.split(key, self.readings))
        return self._record(y, x + errors.mean(axis=0), errors - errors.mean(axis=0))

    def _population(self, resolution: float, built_in: bool) -> tuple[Tree, Array] | None:
        outcomes = _outcomes.node_count(self._family, built_in)
        if outcomes is None:
            return None
        normal = self.x._is_normal() and self.error._is_normal()
        grid = (self._normal_grid if normal else self._general_grid)(
            resolution, MAX_POINTS // outcomes, built_in
        )
        if grid is None:
            return None
        x, w, deviations, weights = grid
        y, shares = _outcomes.nodes(self._family, self._mean(x), self._dispersion, outcomes)
        rows = jax.vmap(jax.vmap(self._record, (0, None, None)))(y, w, deviations)
        return jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:]), rows), (
            weights[:, None] * shares
        ).ravel()

    def _general_grid(self, resolution: float, budget: int, built_in: bool) -> Any:
        laws = [self.x, *[self.error] * self.readings]
        effort = Independent(*laws)._effort()
        if effort is None:
            return None
        count = min(64, int((budget / math.prod(effort)) ** (1 / len(effort))))
        if count < FEWEST_NODES:
            return None
        (x, *errors), weights = _rules.product(
            [law._nodes(round(count * resolution)) for law in laws]
        )
        mean: Array = sum(errors) / self.readings
        return (
            x,
            x + mean,
            jnp.stack(errors, axis=1) - mean[:, None] if self.readings > 1 else None,
            weights,
        )

    def _normal_grid(self, resolution: float, budget: int, built_in: bool) -> Any:
        """Given W, y depends on X along one direction only, which saves all its other axes."""
        m, spare = self.x.dim, (self.readings - 1) * self.x.dim
        within = 3 if built_in else 7  # the scatter enters the built-in scores about linearly
        count = min(22 if m > 2 else 64, int((budget / within**spare) ** (1 / (m + 1))))
        if count < FEWEST_NODES:
            return None
        outer = _rules.hermite_cube(round(count * resolution), m)
        inner = _rules.hermite(round(min(count, 24) * resolution))
        if self._family.is_("gaussian") and m == 1 and spare < 3:
            # The quasi-score's 1/v has poles near the real axis.
            points, shares = _rules.normal_grid(round(281 * resolution), 9 + self._degree / 2)
            outer = (points[:, None], shares)
            inner = _rules.hermite(2 * self._degree + 1) if built_in else inner
        rules = [outer, inner, _rules.hermite_cube(within, spare)] if spare else [outer, inner]
        (z, along, *rest), weights = _rules.product(rules)
        error = self.error.cov / self.readings
        deviation = z @ square_root(self.x.cov + error).T
        gain = solve_definite(self.x.cov + error, error)
        remaining = error - error @ gain
        slopes = self.beta[1:] if self._degree == 1 else jnp.ones(1)
        size = slopes @ remaining @ slopes
        direction = jnp.where(
            size > 0, remaining @ slopes / jnp.sqrt(jnp.where(size > 0, size, 1.0)), 0.0
        )
        x = self.x._mean() + deviation - deviation @ gain + along[:, None] * direction
        contrasts = rest[0].reshape(len(z), -1, m) @ square_root(self.error.cov).T if rest else None
        return x, self.x._mean() + self.error._mean() + deviation, contrasts, weights

    def _finite_variance(self, method: str | None, limit: Array) -> Array:
        if self._family.link.name != "log":
            return True
        values = [self.x._cgf(2 * self.beta[1:])]
        if method == "cs":
            values.append(self.error._cgf(2 * self.beta[1:] / self.readings))
        if method in ("naive", "cpn", "ss", "rc"):
            values += [self.x._cgf(2 * limit[1:]), self.error._cgf(2 * limit[1:] / self.readings)]
        return jnp.isfinite(sum(values))

    def _gamma(self, blocks: Tree) -> Array | None:
        """The mean of W, and the upper triangle of its inverse covariance."""
        m = self.x.dim
        if set(blocks) != {"covariates"} or blocks["covariates"].spread.size != m * (m + 1) // 2:
            return None
        precision = solve_definite(
            symmetric(blocks["covariates"].spread) + self.error.cov, jnp.eye(m)
        )
        return jnp.concatenate([blocks["covariates"].slope[0], upper(precision)])


@pytree
class Polynomial(Regression):
    """y = β0 + β1 X + ... + βk X^k + ε, and W = X + U. A row is {"y", "w"}, both numbers.

    Args:
        beta: The coefficients, intercept first. Their number sets the degree.
        x: The law of X.
        error: The law of U.
        noise_var: The variance of the normal ε.
        readings: With more than one, each has the law `error`, whose variance is estimated.
    """

    _family = as_family("gaussian")

    def __init__(
        self, beta: Any, x: Law, error: Law, noise_var: Any = 1.0, *, readings: int = 1
    ) -> None:
        self._set(beta, x, error, readings)
        self.noise_var = numbers("noise_var", noise_var)
        require(self.noise_var, lambda v: v >= 0, "noise_var must be zero or more")
        if self.x.dim != 1 or self._degree > MAX_DEGREE:
            raise InputError(
                f"Polynomial takes one covariate and a degree up to {MAX_DEGREE}. For several, use "
                "GLM."
            )

    @property
    def _degree(self) -> int:  # type: ignore[override]
        return self.beta.shape[-1] - 1

    @property
    def _dispersion(self) -> Array:  # type: ignore[override]
        return self.noise_var

    def _record(self, y: Array, w: Array, deviations: Array = None) -> dict[str, Array]:
        return super()._record(y, w[0], deviations)


@pytree
class Poisson(Regression):
    """y is Poisson with mean exp(β0 + b'X), and W = X + U. A row is {"y", "w"}; w is a vector.

    Args:
        beta: The coefficients, intercept first.
        x: The law of X.
        error: The law of U. An exact covariate is a coordinate with `Zero()` or no variance.
        readings: With more than one, each has the law `error`, whose covariance is estimated.
    """

    _family = as_family("poisson")

    def __init__(self, beta: Any, x: Law, error: Law, *, readings: int = 1) -> None:
        self._set(beta, x, error, readings)
