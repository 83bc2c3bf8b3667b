"""A fitted partially linear model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._tables import critical_value
from ..fitting.curves import GRID_BLOCK, SolvedCurve
from .fit import Fit, Points
from .prediction import curve_points, labelled_prediction, prediction_choices

_TITLES = {
    "profile": "profiled local lines",
    "integral": "the integral estimator",
    "importance": "the importance-sampling estimator",
    "naive": "profiled local lines, ignoring the error",
}


class CurveFit(Fit):
    def __init__(self, solved: SolvedCurve) -> None:
        inputs = solved.inputs
        super().__init__(
            inputs, inputs.recipe.names[1:], solved.beta, solved.cov, solved.method, "HC0"
        )
        self._solved, self._term, self.bandwidth = solved, solved.given.term, solved.bandwidth
        reliability = 1 - solved.error_var / float(solved.sample.t.var())
        self.errors = pd.DataFrame(
            {"error_var": [solved.error_var], "reliability": reliability}, [self._term.name]
        )

    @cached_property
    def _without_error(self) -> "CurveFit":
        return CurveFit(self._solved.naive())

    @property
    def naive(self) -> "CurveFit":
        return self._without_error if self._solved.error_var else self

    @cached_property
    def curve_bandwidth(self) -> float:
        return self._solved.curve_bandwidth()

    def curve(self, at: Any = None, alpha: float = 0.05, *, by: str | None = None) -> pd.DataFrame:
        if by is not None:
            raise InputError("An s() term interacts with nothing, so its curve takes no by=.")
        at = curve_points(at, self._term.mean, 0.025)
        c = self._solved.curve(at, self.curve_bandwidth)
        # The band is centred on the bias-corrected curve, and widened if need be to hold the
        # estimate.
        half = critical_value(alpha, np.inf) * np.sqrt(c.debiased_var)
        table = {
            "at": at,
            "estimate": c.value,
            "se": np.sqrt(c.var),
            "lower": np.minimum(c.debiased - half, c.value),
            "upper": np.maximum(c.debiased + half, c.value),
            "density": np.maximum(np.nan_to_num(c.density), 0),
        }
        return pd.DataFrame(table).rename_axis(columns=self._term.name)

    def predict(
        self,
        data: Any = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        which: str = "mean",
        covariates: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        covariates = prediction_choices(self, data, interval, which, covariates)
        if interval:
            raise InputError(
                "A model with s() has no intervals for predictions. curve() gives a band for the "
                "curve."
            )
        fit, inputs = self.naive if covariates == "noisy" else self, self._inputs
        new = None if data is None else inputs.recipe.at(data)
        own, t = (
            (inputs.covariates, self._term.mean) if new is None else (new.covariates, new.means[0])
        )
        x, offset = own.x, own.offset
        grid = t if len(t) <= 4 * GRID_BLOCK else np.linspace(t.min(), t.max(), 8 * GRID_BLOCK)
        g = fit.curve(grid)["estimate"].to_numpy()
        values = {
            "estimate": x[:, 1:] @ fit.params.to_numpy()
            + (g if grid is t else np.interp(t, grid, g))
            + (0 if offset is None else offset)
        }
        return labelled_prediction(
            pd.DataFrame(values, inputs.index) if new is None else new.labelled(values),
            None,
            covariates,
        )

    def _curve_points(self) -> Points:
        formula, sample = self._inputs.recipe.formula, self._solved.sample
        title = formula.label(formula.response)
        if len(self.params):
            title += " less the linear terms"
        return Points(self._term.mean, sample.y - sample.x @ self._solved.beta, title)

    def _description(self) -> tuple[list[str], list[str]]:
        heading = (
            f"Method: partially linear, by {_TITLES[self.method]} ({self.method}). It assumes a "
            "symmetric error independent of all else."
        )
        return [heading], [
            f"Bandwidth {self.bandwidth:.3g}. The curve absorbs the intercept; see curve() and "
            "plot()."
        ]

    def _plots(self) -> tuple[str, ...]:
        return ("curve", "coefficients") if len(self.params) else ("curve",)
