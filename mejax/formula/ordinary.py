"""A GLM or GEE that corrects nothing, and so has residuals and a deviance."""

from functools import cached_property

import numpy as np
import pandas as pd

from .._errors import InputError, one_of, warn
from ..engine.estimator import Fitted, HostRunner, Staged
from ..engine.rows import Batch
from ..scores import stacks
from ..scores.model import Model
from . import covariance, likelihood
from .linear import LinearFit
from .regression import Regression
from .result import Fit, test_result
from .solving import moments, predictor


class OrdinaryFit(LinearFit):
    def __init__(
        self, regression: Regression, estimator: Staged, fitted: Fitted, cov_type: str
    ) -> None:
        super().__init__(regression, estimator, fitted, "naive", cov_type)
        if (
            self._family.dispersed
            and regression.inputs.cluster is None
            and not regression.inputs.noisy
        ):
            self._df = self.df_resid
        if not self.df_resid and (self._family.dispersed or cov_type != "model"):
            warn(
                "The model is saturated: it leaves no residuals from which to estimate standard "
                "errors."
            )
            self._cov, self._inner_cov = np.nan * self._cov, np.nan * self._inner_cov

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return moments(self._family, predictor(self._regression, self._beta), self._theta)

    @cached_property
    def _pearson(self) -> np.ndarray:
        mu, _, variance = self._moments
        return (self._regression.inputs.y - mu) * np.sqrt(self._regression.weights / variance)

    @property
    def _whitened(self) -> np.ndarray:
        """∂μ/∂β over the standard deviation."""
        _, slope, variance = self._moments
        return (
            self._regression.observed
            * (slope * np.sqrt(self._regression.weights / variance))[:, None]
        )

    def _covariance(self, kind: str) -> np.ndarray:
        if kind == "model":
            return self.scale * np.linalg.inv(-self._fitted.solution.jacobian[0])
        if kind in ("HC3", "mancl_derouen"):
            d = self._whitened
            return covariance.leverage_corrected(
                self._regression, self._fitted, d, getattr(self, "_solved", d)
            )
        return super()._covariance(kind)

    def _deviances(self, mu: np.ndarray) -> np.ndarray:
        regression = self._regression
        return regression.weights * np.maximum(
            likelihood.unit_deviance(self._family, regression.inputs.y, mu, self._theta), 0
        )

    @property
    def pearson_chi2(self) -> float:
        return float(self._pearson @ self._pearson)

    @property
    def scale(self) -> float:
        if not self._family.dispersed and self._regression.options.corr is None:
            return 1.0
        free = self._regression.inputs.n - len(self._beta)
        return self.pearson_chi2 / free if free else np.nan

    @cached_property
    def deviance(self) -> float:
        return float(self._deviances(self._moments[0]).sum())

    @cached_property
    def null_deviance(self) -> float:
        inputs = self._regression.inputs
        mu = np.full(inputs.n, np.average(inputs.y, weights=inputs.weights))
        eta = np.zeros(inputs.n) if inputs.offset is None else inputs.offset
        if inputs.offset is not None and inputs.recipe.matrix.intercept:
            runner = HostRunner(
                Batch.single({"y": inputs.y, "offset": inputs.offset}, inputs.weights)
            )
            eta = (
                eta
                + runner(
                    stacks.ordinary(Model(self._family, 1, intercept=True)).given(
                        {"theta": self._theta}
                    )
                ).solution.theta[0]
            )
        if inputs.offset is not None or not inputs.recipe.matrix.intercept:
            mu = moments(self._family, eta, self._theta)[0]
        with np.errstate(all="ignore"):
            return float(self._deviances(mu).sum())

    @property
    def llf(self) -> float:
        regression = self._regression
        if regression.options.corr is not None:
            return np.nan
        return likelihood.log_likelihood(
            self._family,
            regression.inputs.y,
            self._moments[0],
            regression.weights,
            self._theta,
            self.deviance,
        )

    @property
    def aic(self) -> float:
        extra = self._family.dispersed or (
            self._family.law == "negative_binomial" and self._regression.options.theta is None
        )
        return 2 * (len(self._beta) + extra - self.llf)

    @property
    def fittedvalues(self) -> pd.Series:
        return self._by_row(self._moments[0], "fitted")

    @property
    def resid_response(self) -> pd.Series:
        return self._by_row(self._regression.inputs.y - self._moments[0], "response")

    @property
    def resid_pearson(self) -> pd.Series:
        return self._by_row(self._pearson, "pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        return self._by_row(
            np.sign(self._pearson) * np.sqrt(self._deviances(self._moments[0])), "deviance"
        )

    @property
    def resid_working(self) -> pd.Series:
        return self._by_row(
            (self._regression.inputs.y - self._moments[0]) / self._moments[1], "working"
        )

    @property
    def leverage(self) -> pd.Series:
        return self._by_row((np.linalg.qr(self._whitened)[0] ** 2).sum(axis=1), "leverage")

    def compare(self, other: Fit, test: str = "deviance") -> pd.Series:
        one_of("test", test, ("deviance", "wald", "score"))
        if not isinstance(other, OrdinaryFit):
            return super().compare(other, test)
        small, large = sorted((self, other), key=lambda fit: len(fit.params))
        inside = _nested(small, large)
        df = len(large.params) - len(small.params)
        if test == "wald":
            contrast = np.linalg.svd(inside)[0][:, -df:].T
            value = contrast @ large._beta
            return test_result(
                value @ np.linalg.solve(contrast @ large._inner_cov @ contrast.T, value),
                df,
                large._df,
            )
        if large.cov_type != "model" or large._regression.options.corr is not None:
            raise InputError(
                f"The {test} test assumes the family's variance and independent rows. With a "
                "sandwich or a GEE, use test='wald'."
            )
        if test == "deviance":
            drop = (
                small.deviance - large.deviance
                if self._family.dispersed
                else 2 * (large.llf - small.llf)
            )
            return test_result(max(drop, 0) / large.scale, df, large._df)
        _, slope, variance = small._moments
        d = (
            large._regression.observed
            * (slope * np.sqrt(small._regression.weights / variance))[:, None]
        )
        explained = np.linalg.qr(d)[0].T @ small._pearson
        return test_result(explained @ explained / large.scale, df, large._df)

    def _description(self) -> tuple[list[str], list[str]]:
        facts = [f"Dispersion {self.scale:.4g}"]
        if self._regression.options.corr is None:
            facts += [
                f"deviance {self.deviance:.6g} on {self.df_resid} df (null "
                f"{self.null_deviance:.6g})"
            ]
            facts += [f"AIC {self.aic:.6g}"] * bool(np.isfinite(self.aic))
        notes = ["; ".join(facts) + "."] + ["The measurement error is ignored."] * bool(
            self._inputs.noisy
        )
        counted = self.family == "poisson" or (
            self.family == "binomial" and bool((self._inputs.y % 1).any())
        )
        if counted and self.cov_type == "model" and self.pearson_chi2 > 1.5 * self.df_resid > 15:
            notes += [
                f"Pearson's X² is {self.pearson_chi2 / self.df_resid:.1f} times its df, so these "
                f"errors are too small. Try quasi{self.family} or cov_type='HC0'."
            ]
        return [self._model_line()], notes

    def _plots(self) -> tuple[str, ...]:
        return ("diagnostics", "coefficients")


def _nested(small: OrdinaryFit, large: OrdinaryFit) -> np.ndarray:
    """The smaller model's columns in terms of the larger's."""
    a, b = small._regression, large._regression

    def same(u: np.ndarray | None, v: np.ndarray | None) -> bool:
        return u is v if u is None or v is None else np.array_equal(u[a.restore], v[b.restore])

    if not all(
        same(getattr(a.inputs, name), getattr(b.inputs, name))
        for name in ("y", "weights", "offset")
    ):
        raise InputError(
            f"The fits differ in their rows, response, weights or offset ({small.nobs} and "
            f"{large.nobs} rows). Drop the rows with missing values first, so that both use the "
            "same."
        )
    x, wide = a.observed[a.restore], b.observed[b.restore]
    inside = np.linalg.lstsq(wide, x)[0]
    if (
        small._family != large._family
        or x.shape == wide.shape
        or abs(wide @ inside - x).max() > 1e-6 * abs(x).max()
    ):
        raise InputError(
            "The fits are not nested: one must have the other's family, link and terms, and more "
            "terms."
        )
    return inside
