"""A fitted Cox model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, counted, listed
from .._jax import numbers
from .._text import as_typed
from ..fitting import hazards, profiles
from ..fitting.solved import Solved
from .fit import Fit, Points
from .regression import RegressionFit

MAX_CURVES = 8


class CoxFit(RegressionFit):
    def __init__(self, solved: Solved, naive: RegressionFit | None = None) -> None:
        super().__init__(solved, naive)
        inputs = self._inputs
        self.ties = solved.regression.options.ties
        self.events = round(inputs.y.sum())

    def _mean(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(over="ignore"):
            return np.exp(eta), np.exp(eta)

    def _ratios(self, link: str, name: str, alpha: float) -> pd.DataFrame:
        raise InputError("A Cox model has hazard_ratios().")

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        table = self._exponentiated("hazard_ratio", alpha)
        if self.naive is self:
            return table
        naive = self.naive.hazard_ratios(alpha)
        return table.assign(
            naive=naive["hazard_ratio"], naive_lower=naive["lower"], naive_upper=naive["upper"]
        )

    @cached_property
    def _baseline(self) -> hazards.Baseline:
        return hazards.Baseline.of(self._solved)

    def _curves(self, x: np.ndarray, offset: Any, strata: np.ndarray, times: Any) -> pd.DataFrame:
        """For rows of the solver's columns."""
        times = (
            np.unique(self._baseline.times)
            if times is None
            else np.atleast_1d(numbers("times", times, (0, 1)))
        )
        risk = self._mean(x @ self._solved.beta + (0.0 if offset is None else offset))[0]
        distinct, places = np.unique(strata, return_inverse=True)
        hazard = np.column_stack([self._baseline.cumulative(h, times) for h in distinct])[:, places]
        return pd.DataFrame(np.exp(-np.maximum(hazard, 0.0) * risk), pd.Index(times, name="time"))

    def survival(self, data: Any = None, times: Any = None) -> pd.DataFrame:
        recipe = self._inputs.recipe
        if data is None:
            labels = (
                ["at the means"]
                if recipe.strata is None
                else [listed(map(as_typed, x)) for x in recipe.strata]
            )
            x = np.tile(self._regression.observed.mean(axis=0), (len(labels), 1))
            return self._curves(x, None, np.arange(len(labels)), times).set_axis(labels, axis=1)
        new = recipe.at(data, strata=True)
        x, offset = self._at_new_rows(new)
        strata = np.zeros(len(x), int) if new.covariates.stratum is None else new.covariates.stratum
        curves = self._curves(x, offset, strata, times)
        return new.labelled(curves.to_numpy().T).T.set_axis(curves.index)

    def _shown_survival(self) -> pd.DataFrame:
        """For the plot: by stratum, or else at a low and a high value of one covariate."""
        inputs, recipe = self._inputs, self._inputs.recipe
        if recipe.strata is not None and len(recipe.strata) > 1:
            return self.survival().iloc[:, :MAX_CURVES]
        if inputs.continuous:
            term = inputs.continuous[self._curved]
            at = np.quantile(term.mean, [0.1, 0.5, 0.9])
            x, offset = profiles.along(self._regression, self._curved, at, slice(None))
            curves = self._curves(x, offset, np.zeros(len(at), int), None)
            return curves.set_axis([f"{term.name} = {value:.3g}" for value in at], axis=1)
        return self.survival()

    def _curve_points(self) -> Points:
        return super()._curve_points()._replace(y=None, title="hazard ratio")

    @cached_property
    def llf(self) -> float:
        if self.naive is not self:
            raise AttributeError("llf")
        return hazards.log_likelihood(self._solved)

    @property
    def aic(self) -> float:
        return 2 * (len(self.params) - self.llf)

    def compare(self, other: Fit, test: str = "deviance") -> pd.Series:
        self._lacks("compare", "two GLMs. For a Cox model use wald_test, or the difference in llf")

    def _model(self) -> str:
        line = f"Cox, with {str(self.ties).capitalize()}'s ties; {counted(self.events, 'event')}"
        strata = self._inputs.recipe.strata
        return line if strata is None else f"{line} in {len(strata)} strata"

    def _more_tables(self, alpha: float) -> list[pd.DataFrame]:
        ratios = self.hazard_ratios(alpha).rename_axis(None)
        columns = (
            ["hazard_ratio", "lower", "upper"]
            if self.naive is self
            else ["naive", "hazard_ratio", "lower", "upper"]
        )
        return [
            ratios[columns].rename(columns={"hazard_ratio": "hazard ratio"}),
            *super()._more_tables(alpha),
        ]

    def _plots(self) -> tuple[str, ...]:
        return ("hazard_ratios", "survival", *super()._plots())
