"""A design for any GLM, and for each kind of information about the error."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, one_of
from .._jax import full_precision, numbers, pytree, require
from .._types import Array, Tree
from ..engine import Staged
from ..laws import Independent, Law, Zero
from ..laws.internals import as_law, draw_vector
from ..measurement import Measurement
from ..measurement.classical import KnownLaw, Reliability, RowVariance
from ..measurement.covariates import KnownCovariates, NormalCovariates
from ..measurement.validated import Validated
from ..methods.method import Method
from ..scores.families import Family, as_family
from ..scores.glm import Glm
from . import _outcomes
from ._base import Numbers, Population
from ._regression import Regression
from ._rows import DesignRow

KINDS_OF_INFO = ("law", "reliability", "row_sd", "replicates", "validation")
UNCHECKED_SHARE = 0.7  # of the rows, for info="validation" with no missing=


@pytree
class GLM(Regression):
    """Any family and link, with covariates that are exact or noisy.

    A row holds "y", the exact covariates "z" and the readings "w". The exact ones are those whose
    error is `Zero()`. The structural methods regress the noisy covariates on them, as `fit` does.

    Args:
        beta: The coefficients, intercept first.
        x: The law of the true covariates.
        error: The law of their error. Without it all are exact, and the one method is "naive".
        family: A family's name, but not a quasi one.
        link: A link's name.
        dispersion: The variance of a gaussian response, φ for gamma and inverse gaussian, or 1/θ.
        info: What the analyst knows of the error: its "law"; the "reliability"; "row_sd", each
            row's variance, which is `error`'s times a uniform number from 0.5 to 1.5; "replicates";
            or "validation", the true values in some rows.
        readings: For "replicates", how many each row has at most.
        missing: The chance that a later reading is missing, or for "validation" the true value.
    """

    _static = ("readings", "family", "link", "info")

    def __init__(
        self,
        beta: Numbers,
        x: Law,
        error: Law | None = None,
        *,
        family: str = "gaussian",
        link: str | None = None,
        dispersion: Numbers = 1.0,
        info: str | None = None,
        readings: int | None = None,
        missing: Numbers | None = None,
    ) -> None:
        self.family = one_of("family", family, _outcomes.DRAWS)
        self.link = as_family(family, link).link.name
        if callable(link):
            raise InputError(
                "A design's link must be a name. For your own link, use designs.Custom."
            )
        info = info or ("law" if readings in (None, 1) else "replicates")
        self.info = one_of("info", info, KINDS_OF_INFO)
        if error is None:
            error = Independent(*[Zero()] * as_law("x", x).dim)
        if readings is None:
            readings = 2 if info == "replicates" else 1
        self._set(beta, x, error, readings)
        if (self.readings > 1) != (info == "replicates"):
            raise InputError(
                "info='replicates' needs two or more readings, and the other kinds need one."
            )
        if info != "law" and not self._noisy:
            raise InputError(f"info='{info}' needs a noisy covariate.")
        if missing is not None and info not in ("replicates", "validation"):
            raise InputError("missing= applies to info='replicates' and info='validation' only.")
        self.dispersion = numbers("dispersion", dispersion)
        require(self.dispersion, lambda v: v > 0, "dispersion must be positive")
        if missing is None and info == "validation":
            missing = UNCHECKED_SHARE
        self.missing = None if missing is None else numbers("missing", missing)
        if self.missing is not None:
            require(self.missing, lambda v: (v >= 0) & (v < 1), "missing must be from 0 to below 1")

    @property
    def _family(self) -> Family:
        return as_family(self.family, self.link)

    @property
    def _dispersion(self) -> Array:
        return self.dispersion

    @property
    def _parts(self) -> tuple[Law, ...]:
        return self.error.parts if isinstance(self.error, Independent) else (self.error,)

    @property
    def _noisy(self) -> list[int]:
        """The coordinates of X that have an error."""
        has_error = []
        for part in self._parts:
            has_error += [not isinstance(part, Zero)] * part.dim
        return np.flatnonzero(has_error).tolist()

    @property
    def _exact(self) -> list[int]:
        """The other coordinates."""
        return [coordinate for coordinate in range(self.x.dim) if coordinate not in self._noisy]

    @property
    def _error_varies_by_row(self) -> bool:
        return self.info == "row_sd" or self.missing is not None

    def _measurement(self, terms: tuple[int, ...]) -> Measurement:
        if self.info == "law":
            noisy = [part for part in self._parts if not isinstance(part, Zero)]
            return KnownLaw(terms=terms, law=Independent(*noisy))
        if self.info == "reliability":
            signal = self.x.cov.diagonal()
            reliability = signal / (signal + self.error.cov.diagonal())
            return Reliability(terms=terms, reliability=reliability[np.array(self._noisy)])
        if self.info == "row_sd":
            return RowVariance(terms=terms)
        if self.info == "validation":
            return Validated(terms=terms)
        return super()._measurement(terms)

    def _outcome(self) -> Glm:
        return Glm(family=self._family, theta=1 / self.dispersion)

    def _degrees(self) -> tuple[int, ...]:
        return (1,) * len(self._noisy)

    def _covariates(self, method: Method, is_known: bool) -> NormalCovariates:
        if not (is_known and method.is_structural):
            return NormalCovariates()
        if self._exact or self.info == "validation":
            raise InputError(
                "GLM takes nuisance='known' only without exact covariates and without validation."
            )
        return KnownCovariates(law=self.x)

    def estimator(self, method: str, nuisance: str = "estimated") -> Staged:
        estimator = super().estimator(method, nuisance)
        # A model has the intercept, the exact columns and then the noisy ones.
        order = np.argsort([-1, *self._exact, *self._noisy]).tolist()
        if order == sorted(order):
            return estimator
        return replace(estimator, report=_reordered(tuple(order)))

    def _row(self, y: Array, w: Array, deviations: Array | None = None) -> DesignRow:
        noisy = np.array(self._noisy, int)
        row = super()._row(y, w[noisy], None if deviations is None else deviations[:, noisy])
        row["z"] = w[np.array(self._exact, int)]
        return {name: value for name, value in row.items() if value.size}

    @full_precision()
    def draw(self, key: Array) -> DesignRow:
        if not self._error_varies_by_row:
            return super().draw(key)
        x, y, key = self._draw_truth(key)
        keys = jax.random.split(key, self.readings + 1)
        errors = jax.vmap(partial(draw_vector, self.error))(keys[1:])
        uniforms = jax.random.uniform(keys[0], (self.readings,))
        noisy = np.array(self._noisy)
        if self.missing is None:  # each row has its own variance
            multiple = 0.5 + uniforms[0]
            row = self._row(y, x + jnp.sqrt(multiple) * errors[0])
            return row | {"var": multiple * self.error.cov.diagonal()[noisy]}
        seen = jnp.where(uniforms >= self.missing, 1.0, 0.0)
        if self.info == "validation":
            row = self._row(y, x + errors[0])
            return row | {"truth": seen * x[noisy], "seen": seen * jnp.ones(len(noisy))}
        seen = seen.at[0].set(1.0)
        mean_error = seen @ errors / seen.sum()
        row = self._row(y, x + mean_error, seen[:, None] * (errors - mean_error))
        return row | {"count": jnp.full_like(row["count"], seen.sum())}

    def _population(self, resolution: float, is_built_in: bool) -> Population | None:
        if self._error_varies_by_row:
            return None
        return super()._population(resolution, is_built_in)

    def _published_nuisance(self, blocks: Tree) -> None:
        return None


@lru_cache(maxsize=64)
def _reordered(order: tuple[int, ...]) -> Callable[[Tree], Array]:
    """Return a `report` that puts β in this order. Equal orders share it, and its compilation."""
    return lambda params: params["beta"][np.array(order)]
