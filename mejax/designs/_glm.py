"""A design for any GLM, and for each kind of information about the error."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, one_of
from .._jax import Array, Tree, numbers, pytree, require
from ..engine import Staged
from ..laws import Independent, Law, Zero
from ..laws._base import as_law
from ..measurement import Measurement
from ..measurement.classical import KnownLaw, Reliability, RowVariance
from ..measurement.covariates import KnownCovariates
from ..measurement.validated import Validated
from ..methods.corrected_naive import from_naive
from ..methods.model import Columns, Model
from ..scores.families import Family, as_family
from ..scores.glm import Glm
from . import _outcomes
from ._regression import Regression
from ._rows import RowReader, resolve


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

    _static = ("readings", "family", "link", "info", "_gaps")

    def __init__(
        self,
        beta: Any,
        x: Law,
        error: Law | None = None,
        *,
        family: str = "gaussian",
        link: str | None = None,
        dispersion: Any = 1.0,
        info: str | None = None,
        readings: int | None = None,
        missing: Any = None,
    ) -> None:
        self.family = one_of("family", family, _outcomes.DRAWS)
        self.link = as_family(family, link).link.name
        if callable(link):
            raise InputError(
                "A design's link must be a name. For your own link, use designs.Custom."
            )
        info = info or ("law" if readings in (None, 1) else "replicates")
        self.info = one_of(
            "info", info, ("law", "reliability", "row_sd", "replicates", "validation")
        )
        error = Independent(*[Zero()] * as_law("x", x).dim) if error is None else error
        self._set(
            beta, x, error, (2 if info == "replicates" else 1) if readings is None else readings
        )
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
        self._gaps = missing is not None or info == "validation"
        self.missing: Array = (
            numbers("missing", 0.7 if missing is None else missing) if self._gaps else None
        )
        if self._gaps:
            require(self.missing, lambda v: (v >= 0) & (v < 1), "missing must be from 0 to below 1")

    @property
    def _family(self) -> Family:  # type: ignore[override]
        return as_family(self.family, self.link)

    @property
    def _dispersion(self) -> Array:  # type: ignore[override]
        return self.dispersion

    @property
    def _parts(self) -> tuple[Law, ...]:
        return self.error.parts if isinstance(self.error, Independent) else (self.error,)

    @property
    def _noisy(self) -> list[int]:
        flags = [not isinstance(part, Zero) for part in self._parts for _ in range(part.dim)]
        return [a for a, noisy in enumerate(flags) if noisy]

    @property
    def _exact(self) -> list[int]:
        return [a for a in range(self.x.dim) if a not in self._noisy]

    def _measurement(self, terms: tuple[int, ...]) -> Measurement:
        if self.info == "law":
            noisy = [part for part in self._parts if not isinstance(part, Zero)]
            return KnownLaw(terms=terms, law=Independent(*noisy))
        if self.info == "reliability":
            x, error = self.x.cov.diagonal(), self.error.cov.diagonal()
            return Reliability(terms=terms, reliability=(x / (x + error))[np.array(self._noisy)])
        if self.info == "row_sd":
            return RowVariance(terms=terms)
        if self.info == "validation":
            return Validated(terms=terms)
        return super()._measurement(terms)

    def _model(self) -> Model:
        terms = tuple(range(len(self._noisy)))
        return Model(
            outcome=Glm(family=self._family, theta=1 / self.dispersion),
            exact=1 + len(self._exact),
            columns=Columns(degrees=(1,) * len(terms)),
            measurements=(self._measurement(terms),) if terms else (),
            reader=RowReader(),
        )

    def estimator(self, method: str, nuisance: str = "estimated") -> Staged:
        model = self._model()
        chosen = resolve(model, method)
        known = one_of("nuisance", nuisance, ("estimated", "known")) == "known"
        if known and chosen.name in ("qs", "ss", "rc", "cpn"):
            if self._exact or self.info == "validation":
                raise InputError(
                    "GLM takes nuisance='known' only without exact covariates and without "
                    "validation."
                )
            model = replace(model, covariates=KnownCovariates(law=self.x))
        if chosen.name != "cpn":
            estimator = chosen.build(model)
        elif self.info == "row_sd" or self._gaps:  # the same root, and right when S varies by row
            estimator = resolve(model, "ss").build(model)
        else:
            estimator = from_naive(model).given(model)
        order = np.argsort([-1, *self._exact, *self._noisy])
        return (
            estimator
            if (np.diff(order) > 0).all()
            else replace(estimator, report=_reordered(tuple(order)))
        )

    def _record(self, y: Array, w: Array, deviations: Array = None) -> dict[str, Array]:
        noisy, exact = np.array(self._noisy, int), np.array(self._exact, int)
        row = super()._record(y, w[noisy], None if deviations is None else deviations[:, noisy]) | {
            "z": w[exact]
        }
        return {name: value for name, value in row.items() if value.size}

    def draw(self, key: Array) -> dict[str, Array]:
        if self.info in ("law", "reliability") or (self.info == "replicates" and not self._gaps):
            return super().draw(key)
        x, y, key = self._draw_truth(key)
        keys, noisy = jax.random.split(key, self.readings + 1), np.array(self._noisy)
        errors = jax.vmap(self.error._draw)(keys[1:])
        u = jax.random.uniform(keys[0], (self.readings,))
        if self.info == "row_sd":
            variances = (0.5 + u[0]) * self.error.cov.diagonal()[noisy]
            return self._record(y, x + jnp.sqrt(0.5 + u[0]) * errors[0]) | {"var": variances}
        seen = jnp.where(u >= self.missing, 1.0, 0.0)
        if self.info == "validation":
            return self._record(y, x + errors[0]) | {
                "truth": seen * x[noisy],
                "seen": seen * jnp.ones(len(noisy)),
            }
        seen = seen.at[0].set(1.0)
        mean = seen @ errors / seen.sum()
        row = self._record(y, x + mean, seen[:, None] * (errors - mean))
        return row | {"count": jnp.full_like(row["count"], seen.sum())}

    def _population(self, resolution: float, built_in: bool) -> tuple[Tree, Array] | None:
        return (
            None
            if self._gaps or self.info == "row_sd"
            else super()._population(resolution, built_in)
        )

    def _gamma(self, blocks: Tree) -> None:
        return None


@lru_cache(maxsize=64)
def _reordered(order: tuple[int, ...]) -> Any:
    return lambda params: params["beta"][np.array(order)]
