"""What GLM, GEE and Cox fits share: a linear predictor, and a stack that the engine solved."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, one_of
from .._tables import critical_value
from ..fitting import covariance, profiles
from ..fitting.resampling import resample, unit_of
from ..fitting.solved import Solved
from ..formula.recipe import NewData
from ..measurement.mixture import Mixture
from ..scores import simex
from . import notes
from .bootstrap import Bootstrap
from .fit import Fit, Points
from .prediction import curve_points, labelled_prediction, prediction_choices
from .sensitivity import Sensitivity
from .sensitivity import sensitivity as vary

_COVARIANCES = {
    "model": "model-based",
    "HC0": "sandwich (HC0)",
    "HC1": "sandwich (HC1)",
    "HC3": "sandwich (HC3)",
    "cluster": "cluster sandwich",
    "mancl_derouen": "cluster sandwich (Mancl-DeRouen)",
    "survey": "from the survey design",
}


class RegressionFit(Fit):
    def __init__(self, solved: Solved, naive: "RegressionFit | None" = None) -> None:
        regression = solved.regression
        self._solved, self._regression, self._naive = solved, regression, naive
        super().__init__(
            inputs=regression.inputs,
            names=regression.basis.names,
            params=solved.estimates,
            cov=solved.for_the_user(solved.cov),
            method=regression.method_name,
            cov_type=solved.cov_type,
        )
        self._df = covariance.degrees_of_freedom(regression)
        self.backend = solved.backend
        if solved.facts:
            self.errors = pd.DataFrame(list(solved.facts.values()), list(solved.facts))
        if solved.confusions:
            self.confusion = dict(solved.confusions)
        if isinstance(regression.model.covariates, Mixture):
            self.components = regression.model.covariates.size

    @property
    def naive(self) -> "RegressionFit":
        return self._naive or self

    def _mean(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean at a linear predictor, and its slope."""
        raise NotImplementedError

    def _new_response_variance(self) -> float:
        raise InputError(
            "A prediction interval needs a gaussian model with identity link, and with me() "
            "covariates='noisy'."
        )

    def _predicted(
        self, x: np.ndarray, offset: Any, interval: str | None, alpha: float, which: str
    ) -> dict[str, np.ndarray]:
        eta = x @ self._solved.beta + (0.0 if offset is None else offset)
        se = np.sqrt(np.maximum(((x @ self._solved.cov) * x).sum(axis=1), 0))
        if interval == "prediction":
            se = np.sqrt(se**2 + self._new_response_variance())
        ends = eta + critical_value(alpha, self._df) * se * np.array([[-1], [1]])
        if which == "mean":
            (eta, slope), (low, _), (high, _) = map(self._mean, (eta, *ends))
            se, ends = se * abs(slope), np.where(slope < 0, [high, low], [low, high])
        return {"estimate": eta, "se": se, "lower": ends[0], "upper": ends[1]}

    def _at_new_rows(self, new: NewData) -> tuple[np.ndarray, Any]:
        """The solver's columns, and the offset."""
        regression, offset = self._regression, new.covariates.offset
        x = regression.basis.design(new.covariates, new.means[: regression.model.columns.noisy])
        return x, None if offset is None else offset - regression.convert.offset_shift

    def predict(
        self,
        data: Any = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        which: str = "mean",
        covariates: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        regression, inputs = self._regression, self._inputs
        # Without noisy covariates, the corrected model of a noisy response is the predictor.
        covariates = prediction_choices(
            self, data, interval, which, covariates or (None if inputs.terms else "true")
        )
        if covariates == "noisy" and self.naive is not self:
            return self.naive.predict(
                data, interval=interval, alpha=alpha, which=which, covariates=covariates
            )
        if data is None:
            columns = self._predicted(
                regression.observed, regression.record.offset, interval, alpha, which
            )
            table = pd.DataFrame(columns, inputs.index).iloc[regression.restore]
        else:
            new = inputs.recipe.at(data)
            table = new.labelled(self._predicted(*self._at_new_rows(new), interval, alpha, which))
        return labelled_prediction(table, interval, covariates if inputs.terms else None)

    @property
    def _curved(self) -> int:
        """The position of the me() covariate that has the most columns."""
        inputs = self._inputs
        return int(
            np.argmax([len(inputs.recipe.coefficients_of(t.name)) for t in inputs.continuous])
        )

    def _partners(self) -> dict[str, pd.Categorical]:
        label = self._inputs.recipe.formula.label
        return {label(expr): groups for expr, groups in self._inputs.partners.items()}

    def curve(self, at: Any = None, alpha: float = 0.05, *, by: str | None = None) -> pd.DataFrame:
        if not self._inputs.continuous:
            return super().curve(at, alpha)
        term = self._inputs.continuous[self._curved]
        at = curve_points(at, term.mean, 0.01)

        def over(rows: Any) -> pd.DataFrame:
            x, offset = profiles.along(self._regression, self._curved, at, rows)
            return pd.DataFrame(
                {"at": at, **self._predicted(x, offset, "confidence", alpha, "mean")}
            )

        if by is None:
            return over(slice(None)).rename_axis(columns=term.name)
        groups = self._partners()[
            one_of(f"variable that interacts with {term.name}:", by, self._partners())
        ]
        parts = [
            over(groups == level).assign(group=level) for level in groups.unique().sort_values()
        ]
        return pd.concat(parts, ignore_index=True).rename_axis(columns=term.name)

    def _curve_groups(self) -> str | None:
        few = [name for name, groups in self._partners().items() if len(groups.categories) <= 8]
        return next(iter(few), None)

    def _curve_points(self) -> Points:
        inputs, formula = self._inputs, self._inputs.recipe.formula
        title = (
            formula.label(formula.response)
            if inputs.response.term is None
            else inputs.response.term.name
        )
        return Points(inputs.continuous[self._curved].mean, inputs.y, title)

    def bootstrap(
        self, reps: int = 2000, *, seed: int = 0, by: str | None = None, workers: int | None = None
    ) -> Bootstrap:
        unit = unit_of(self._regression, by)
        draws = pd.DataFrame(
            resample(self._solved, reps, seed, unit, workers), columns=self.params.index
        )
        return Bootstrap(self.params, draws, int(draws.isna().any(axis=1).sum()), unit)

    def sensitivity(
        self,
        term: str | None = None,
        *,
        var: Any = None,
        sd: Any = None,
        reliability: Any = None,
        sensitivity: Any = None,
        specificity: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        if self.naive is self:
            return super().sensitivity()
        sizes = {"var": var, "sd": sd, "reliability": reliability}
        return vary(
            self._solved,
            term,
            sizes | {"sensitivity": sensitivity, "specificity": specificity},
            alpha,
        )

    @property
    def _simex_path(self) -> pd.DataFrame:
        """The coefficients of the noisy terms at each λ."""
        inputs, fits = self._inputs, self._solved.params["fits"] @ self._regression.basis.to_user.T
        names = [x for term in inputs.continuous for x in inputs.recipe.coefficients_of(term.name)]
        return pd.DataFrame(fits, simex.LAMBDAS, self.params.index)[list(dict.fromkeys(names))]

    def _model(self) -> str:
        """For the summary."""
        raise NotImplementedError

    @cached_property
    def _notes(self) -> list[str]:
        if self.naive is not self:
            return notes.correction_notes(self._solved)
        return ["The measurement error is ignored."] if self._inputs.noisy else []

    def _description(self) -> tuple[list[str], list[str]]:
        heading = [f"Model: {self._model()}. Standard errors: {_COVARIANCES[self.cov_type]}."]
        if self.naive is not self:
            heading.append(notes.method_line(self._solved))
        return heading, list(self._notes)

    def _more_tables(self, alpha: float) -> list[pd.DataFrame]:
        return [
            table.rename(columns=lambda level: f"true {level}").rename_axis(
                index=f"{name}, recorded", columns=None
            )
            for name, table in self._solved.confusions.items()
        ]

    def _plots(self) -> tuple[str, ...]:
        if not self._inputs.continuous:
            return ("coefficients",)
        is_plain = self._regression.model.columns.is_plain or (
            self._regression.model.is_linear and not self._inputs.partners
        )
        kinds = ("coefficients", "curve") if is_plain else ("curve", "coefficients")
        return ("simex", *kinds) if self.method == "simex" else kinds
