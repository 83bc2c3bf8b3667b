"""A fitted partially linear model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._tables import critical_value
from ..fitting.smooth.curve import GRID_BLOCK, SolvedCurve
from .fit import Fit, Plots, Points, figures
from .prediction import by_row, check_prediction, curve_points, labelled_prediction

_TITLES = {
    "profile": "profiled local lines",
    "integral": "the integral estimator",
    "importance": "the importance-sampling estimator",
    "naive": "profiled local lines, ignoring the error",
}


class CurveFit(Fit):
    """A model with an s() term. Its `params` are those of the linear terms."""

    def __init__(self, solved: SolvedCurve) -> None:
        super().__init__(
            inputs=solved.inputs,
            names=solved.inputs.recipe.names[1:],  # the curve absorbs the intercept
            params=solved.beta,
            cov=solved.cov,
            method=solved.method,
            cov_type="HC0",
        )
        self._solved = solved
        self._term = solved.given.term
        self.bandwidth = solved.bandwidth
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
        at = curve_points(at, self._term.mean, self._inputs.rows, tail=0.025)
        curve = self._solved.curve(at, self.curve_bandwidth)
        # The band is centred on the bias-corrected curve, and widened if need be to hold the
        # estimate.
        half_width = critical_value(alpha, np.inf) * np.sqrt(curve.debiased_var)
        table = {
            "at": at,
            "estimate": curve.value,
            "se": np.sqrt(curve.var),
            "lower": np.minimum(curve.debiased - half_width, curve.value),
            "upper": np.maximum(curve.debiased + half_width, curve.value),
            "density": np.maximum(np.nan_to_num(curve.density), 0),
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
        covariates = check_prediction(interval, which, covariates, self._usual_covariates(data))
        if interval:
            raise InputError(
                "A model with s() has no intervals for predictions. curve() gives a band for the "
                "curve."
            )
        fit = self.naive if covariates == "noisy" else self
        inputs = self._inputs
        new = None if data is None else inputs.recipe.at(data)
        linear = inputs.covariates if new is None else new.covariates
        points = self._term.mean if new is None else new.means[0]
        mean = linear.x[:, 1:] @ fit.params.to_numpy() + fit._curve_at(points)
        if linear.offset is not None:
            mean = mean + linear.offset
        return labelled_prediction(by_row({"estimate": mean}, inputs.index, new), None, covariates)

    def _curve_at(self, points: np.ndarray) -> np.ndarray:
        """Return the curve at some points. For many, it is interpolated from a fine grid."""
        if len(points) <= 4 * GRID_BLOCK:
            return self.curve(points)["estimate"].to_numpy()
        grid = np.linspace(points.min(), points.max(), 8 * GRID_BLOCK)
        return np.interp(points, grid, self.curve(grid)["estimate"].to_numpy())

    def _curve_points(self) -> Points:
        formula = self._inputs.recipe.formula
        sample = self._solved.sample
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

    def _plots(self) -> Plots:
        plots: Plots = {"curve": lambda: figures().plot_curve(self, self._curve_points(), None)}
        return plots | super()._plots() if len(self.params) else plots
