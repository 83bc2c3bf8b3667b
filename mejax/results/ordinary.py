"""A GLM or GEE that corrects nothing, and so has residuals and a deviance."""

from functools import cached_property

import numpy as np
import pandas as pd

from .._errors import InputError, one_of
from .._tables import test_result
from ..fitting.ordinary import Moments, dispersion, null_means, pearson_chi2
from . import likelihood
from .fit import Fit
from .glm import GlmFit


class OrdinaryFit(GlmFit):
    """With frequency weights, a row's residuals and leverage are those of one of its copies."""

    @cached_property
    def _moments(self) -> Moments:
        return Moments.of(self._regression, self._solved.beta)

    @property
    def _prior(self) -> np.ndarray:
        return np.ones(self._inputs.n) if self._inputs.prior is None else self._inputs.prior

    @property
    def _copies(self) -> np.ndarray:
        return np.ones(self._inputs.n) if self._inputs.counts is None else self._inputs.counts

    @property
    def _pearson(self) -> np.ndarray:
        return (self._inputs.y - self._moments.mean) * np.sqrt(self._prior / self._moments.variance)

    def _deviances(self, mu: np.ndarray) -> np.ndarray:
        each = likelihood.unit_deviance(self._glm.family, self._inputs.y, mu, self._glm.theta)
        return self._prior * np.maximum(each, 0)

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        restore = self._regression.restore
        return pd.Series(values[restore], self._inputs.index[restore], name=name)

    def _new_response_variance(self) -> float:
        return self.scale if self._glm.is_("gaussian") else super()._new_response_variance()

    @property
    def pearson_chi2(self) -> float:
        return pearson_chi2(self._regression, self._moments)

    @cached_property
    def scale(self) -> float:
        return dispersion(self._regression, self._solved.beta)

    @cached_property
    def deviance(self) -> float:
        return float(self._copies @ self._deviances(self._moments.mean))

    @cached_property
    def null_deviance(self) -> float:
        with np.errstate(all="ignore"):
            return float(self._copies @ self._deviances(null_means(self._regression)))

    @property
    def llf(self) -> float:
        if self._regression.options.corr is not None or self._inputs.survey is not None:
            return np.nan
        return likelihood.log_likelihood(
            self._glm, self._inputs.y, self._moments.mean, self._prior, self._copies, self.deviance
        )

    @property
    def aic(self) -> float:
        extra = self._glm.family.dispersed or self._regression.options.estimates_theta
        return 2 * (len(self.params) + extra - self.llf)

    @property
    def fittedvalues(self) -> pd.Series:
        return self._by_row(self._moments.mean, "fitted")

    @property
    def resid_response(self) -> pd.Series:
        return self._by_row(self._inputs.y - self._moments.mean, "response")

    @property
    def resid_pearson(self) -> pd.Series:
        return self._by_row(self._pearson, "pearson")

    @property
    def resid_deviance(self) -> pd.Series:
        size = np.sqrt(self._deviances(self._moments.mean))
        return self._by_row(np.sign(self._pearson) * size, "deviance")

    @property
    def resid_working(self) -> pd.Series:
        return self._by_row((self._inputs.y - self._moments.mean) / self._moments.slope, "working")

    @property
    def leverage(self) -> pd.Series:
        d = self._moments.whitened(self._regression.observed, self._inputs.weights)
        return self._by_row((np.linalg.qr(d)[0] ** 2).sum(axis=1) / self._copies, "leverage")

    def compare(self, other: Fit, test: str = "deviance") -> pd.Series:
        one_of("test", test, ("deviance", "wald", "score"))
        if not isinstance(other, OrdinaryFit):
            return super().compare(other, test)
        small, large = sorted((self, other), key=lambda fit: len(fit.params))
        inside = _nested(small, large)
        df = len(large.params) - len(small.params)
        if test == "wald":
            contrast = np.linalg.svd(inside)[0][:, -df:].T
            value = contrast @ large._solved.beta
            return test_result(
                value @ np.linalg.solve(contrast @ large._solved.cov @ contrast.T, value),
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
                if self._glm.family.dispersed
                else 2 * (large.llf - small.llf)
            )
            return test_result(max(drop, 0) / large.scale, df, large._df)
        d = small._moments.whitened(large._regression.observed, small._inputs.weights)
        explained = np.linalg.qr(d)[0].T @ (small._pearson * np.sqrt(small._copies))
        return test_result(explained @ explained / large.scale, df, large._df)

    def _description(self) -> tuple[list[str], list[str]]:
        heading, notes = super()._description()
        facts = f"Dispersion {self.scale:.4g}"
        if self._regression.options.corr is None:
            facts += f"; deviance {self.deviance:.6g} on {self.df_resid} df"
            facts += f" (null {self.null_deviance:.6g})"
            if np.isfinite(self.aic):
                facts += f"; AIC {self.aic:.6g}"
        grouped = self.family == "binomial" and bool((self._inputs.y % 1).any())
        trusts_variance = (self.family == "poisson" or grouped) and self.cov_type == "model"
        if trusts_variance and self.pearson_chi2 > 1.5 * self.df_resid > 15:
            notes.append(
                f"Pearson's X² is {self.pearson_chi2 / self.df_resid:.1f} times its df, so these "
                f"errors are too small. Try quasi{self.family} or cov_type='HC0'."
            )
        return heading, [f"{facts}.", *notes]

    def _plots(self) -> tuple[str, ...]:
        return ("diagnostics", "coefficients")


def _nested(small: OrdinaryFit, large: OrdinaryFit) -> np.ndarray:
    """The smaller model's columns in terms of the larger's."""
    a, b = small._regression, large._regression

    def same(u: np.ndarray | None, v: np.ndarray | None) -> bool:
        return u is v if u is None or v is None else np.array_equal(u[a.restore], v[b.restore])

    pairs = zip(*((r.inputs.y, r.inputs.weights, r.record.offset) for r in (a, b)), strict=True)
    if not all(same(u, v) for u, v in pairs):
        raise InputError(
            f"The fits differ in their rows, response, weights or offset ({small.nobs} and "
            f"{large.nobs} rows). Drop the rows with missing values first, so that both use the "
            "same."
        )
    x, wide = a.observed[a.restore], b.observed[b.restore]
    inside = np.linalg.lstsq(wide, x)[0]
    if (
        small._glm.family != large._glm.family
        or x.shape == wide.shape
        or abs(wide @ inside - x).max() > 1e-6 * abs(x).max()
    ):
        raise InputError(
            "The fits are not nested: one must have the other's family, link and terms, and more "
            "terms."
        )
    return inside
