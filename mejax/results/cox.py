"""A fitted Cox model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, counted, listed
from .._jax import numbers
from .._text import as_typed
from ..fitting import profiles
from ..fitting.outcomes.cox import Baseline, CoxOutcome, log_likelihood
from ..fitting.solved import Solved
from .fit import Fit, Plots, Points, figures
from .regression import MAX_CURVES, Offset, RegressionFit


class CoxFit(RegressionFit):
    """Cox's model. Its predictions are relative to the hazard at the covariates' means."""

    def __init__(self, solved: Solved, naive: RegressionFit | None = None) -> None:
        super().__init__(solved, naive)
        regression = solved.regression
        assert isinstance(regression.outcome, CoxOutcome)
        self.ties = regression.outcome.ties
        self.events = regression.rows.count(regression.inputs.y)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        table = self._exponentiated("hazard_ratio", alpha)
        if self.naive is self:
            return table
        naive = self.naive.hazard_ratios(alpha)
        return table.assign(
            naive=naive["hazard_ratio"], naive_lower=naive["lower"], naive_upper=naive["upper"]
        )

    def survival(self, data: Any = None, times: Any = None) -> pd.DataFrame:
        if data is None:
            return self._survival_at_the_means(times)
        new = self._inputs.recipe.at(data, strata=True)
        design, offset = self._at_new_rows(new)
        strata = new.covariates.stratum
        if strata is None:
            strata = np.zeros(len(design), int)
        curves = self._survival_of(design, offset, strata, times)
        return new.labelled(curves.to_numpy().T).T.set_axis(curves.index)

    @cached_property
    def llf(self) -> float:
        """The log of the partial likelihood."""
        if self.naive is not self:
            raise AttributeError("llf")
        return log_likelihood(self._solved)

    @property
    def aic(self) -> float:
        """Akaike's criterion, from the partial likelihood."""
        return 2 * (len(self.params) - self.llf)

    def compare(self, other: Fit, test: str = "deviance") -> pd.Series:
        self._lacks("compare", "two GLMs. For a Cox model use wald_test, or the difference in llf")

    def _mean(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(over="ignore"):
            return np.exp(predictor), np.exp(predictor)

    def _ratios(self, link: str, name: str, alpha: float) -> pd.DataFrame:
        raise InputError("A Cox model has hazard_ratios().")

    @cached_property
    def _baseline(self) -> Baseline:
        return Baseline.of(self._solved)

    def _survival_of(
        self, design: np.ndarray, offset: Offset, strata: np.ndarray, times: Any
    ) -> pd.DataFrame:
        """Return a curve for each row of the solver's columns."""
        baseline = self._baseline
        if times is None:
            times = np.unique(baseline.times)
        times = np.atleast_1d(numbers("times", times, (0, 1)))
        risk, _ = self._mean(self._predictor(design, offset))
        distinct, places = np.unique(strata, return_inverse=True)
        hazards = np.column_stack([baseline.cumulative(stratum, times) for stratum in distinct])
        survival = np.exp(-np.maximum(hazards[:, places], 0.0) * risk)
        return pd.DataFrame(survival, pd.Index(times, name="time"))

    def _survival_at_the_means(self, times: Any) -> pd.DataFrame:
        regression = self._regression
        strata = self._inputs.recipe.strata
        labels = ["at the means"]
        if strata is not None:
            labels = [listed(map(as_typed, levels)) for levels in strata]
        weights = regression.outcome.reference_weights(regression.rows)
        design = np.tile(np.average(regression.observed, axis=0, weights=weights), (len(labels), 1))
        curves = self._survival_of(design, None, np.arange(len(labels)), times)
        return curves.set_axis(labels, axis=1)

    def _survival_to_plot(self) -> pd.DataFrame:
        """Return curves by stratum, or else at a low, middle and high value of one covariate."""
        inputs = self._inputs
        strata = inputs.recipe.strata
        if not inputs.continuous or (strata is not None and len(strata) > 1):
            return self.survival().iloc[:, :MAX_CURVES]
        term = inputs.continuous[self._curved]
        points = inputs.rows.quantile(term.mean, np.array([0.1, 0.5, 0.9]))
        design, offset = profiles.along(self._regression, self._curved, points)
        curves = self._survival_of(design, offset, np.zeros(len(points), int), None)
        return curves.set_axis([f"{term.name} = {value:.3g}" for value in points], axis=1)

    def _curve_points(self) -> Points:
        return super()._curve_points()._replace(y=None, title="hazard ratio")

    def _model(self) -> str:
        line = f"Cox, with {self.ties.capitalize()}'s ties; {counted(self.events, 'event')}"
        strata = self._inputs.recipe.strata
        return line if strata is None else f"{line} in {len(strata)} strata"

    def _more_tables(self, alpha: float) -> list[pd.DataFrame]:
        columns = ["hazard_ratio", "lower", "upper"]
        if self.naive is not self:
            columns.insert(0, "naive")
        ratios = self.hazard_ratios(alpha).rename_axis(None)[columns]
        ratios = ratios.rename(columns={"hazard_ratio": "hazard ratio"})
        return [ratios, *super()._more_tables(alpha)]

    def _plots(self) -> Plots:
        def curves() -> list[pd.DataFrame]:
            fits = [self] if self.naive is self else [self, self.naive]
            return [fit._survival_to_plot() for fit in fits if isinstance(fit, CoxFit)]

        return {
            "hazard_ratios": lambda: figures().plot_hazard_ratios(self, *curves()),
            "survival": lambda: figures().plot_survival(*curves()),
            **super()._plots(),
        }
