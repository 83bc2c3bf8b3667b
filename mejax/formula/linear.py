"""What GLM, GEE and corrected fits share: a linear predictor and a stack in the engine."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, one_of
from .._jax import numbers
from ..engine.estimator import Fitted, Staged
from . import covariance
from .regression import Regression
from .resampling import Bootstrap, bootstrap
from .result import Fit, critical_value
from .solving import moments

_COVARIANCES = {
    "model": "model-based",
    "HC0": "sandwich (HC0)",
    "HC1": "sandwich (HC1)",
    "HC3": "sandwich (HC3)",
    "cluster": "cluster sandwich",
    "mancl_derouen": "cluster sandwich (Mancl-DeRouen)",
}


class LinearFit(Fit):
    def __init__(
        self, regression: Regression, estimator: Staged, fitted: Fitted, method: str, cov_type: str
    ) -> None:
        self._regression, self._estimator, self._fitted = regression, estimator, fitted
        self._beta = fitted.last["beta"][0]
        self._family, self._theta = regression.model.family, regression.known["theta"]
        self.family = self._family.name
        self.link = self._family.link.name
        self.backend = fitted.backend
        if self._family.law == "negative_binomial":
            self.theta = self._theta
        if regression.is_gee:
            self.working_correlation, self._solved = covariance.working_parts(
                regression, fitted, method
            )
        self._inner_cov, to_user = self._covariance(cov_type), regression.basis.to_user
        super().__init__(
            regression.inputs,
            regression.basis.names,
            to_user @ self._beta,
            to_user @ self._inner_cov @ to_user.T,
            method,
            cov_type,
        )

    def _covariance(self, kind: str) -> np.ndarray:
        return covariance.sandwich(self._regression, self._fitted, kind)[0]

    def _link(self) -> str:
        return self.link

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        restore = self._regression.restore
        return pd.Series(values[restore], self._regression.inputs.index[restore], name=name)

    def _model_line(self) -> str:
        line = f"Model: {self.family}, {self.link} link"
        if self._regression.options.corr is not None:
            alpha = getattr(self, "working_correlation", None)
            line += (
                f"; GEE with {self._regression.model.corr} "
                f"correlation{f' {alpha:.3f}' if isinstance(alpha, float) else ''}"
            )
        line += f"; theta {self._theta:.4g}" * (self._family.law == "negative_binomial")
        return f"{line}. Standard errors: {_COVARIANCES[self.cov_type]}."

    def _predicted(
        self, x: np.ndarray, offset: Any, interval: str | None, alpha: float, which: str
    ) -> dict[str, np.ndarray]:
        eta = x @ self._beta + (0.0 if offset is None else offset)
        se = np.sqrt(np.maximum(((x @ self._inner_cov) * x).sum(axis=1), 0))
        if interval == "prediction":
            if not self._family.is_("gaussian") or not hasattr(self, "scale"):
                raise InputError(
                    "A prediction interval needs a gaussian model with identity link, and with "
                    "me() covariates='noisy'."
                )
            se = np.sqrt(se**2 + self.scale)
        ends = eta + critical_value(alpha, self._df) * se * np.array([[-1], [1]])
        if which == "mean":
            (eta, slope, _), low, high = (
                moments(self._family, at, self._theta) for at in (eta, *ends)
            )
            se, ends = se * abs(slope), np.where(slope < 0, [high[0], low[0]], [low[0], high[0]])
        return {"estimate": eta, "se": se, "lower": ends[0], "upper": ends[1]}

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
        if covariates == "noisy" and self.naive is not self:
            return self.naive.predict(
                data, interval=interval, alpha=alpha, which=which, covariates=covariates
            )
        regression = self._regression
        if data is None:
            columns = self._predicted(
                regression.observed, regression.inputs.offset, interval, alpha, which
            )
            table = pd.DataFrame(columns, regression.inputs.index).iloc[regression.restore]
        else:
            new = regression.inputs.recipe.at(data)
            table = new.labelled(
                self._predicted(
                    regression.basis.columns(new.x, new.noisy), new.offset, interval, alpha, which
                )
            )
        return labelled_prediction(table, interval, covariates if regression.inputs.noisy else None)

    def curve(self, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        inputs = self._regression.inputs
        if not inputs.noisy:
            return super().curve(at, alpha)
        term = max(inputs.noisy, key=lambda term: term.degree)
        at = (
            central_grid(term.mean, 0.01)
            if at is None
            else np.atleast_1d(numbers("at", at, (0, 1)))
        )
        noisy = [
            at if other is term else np.full(len(at), other.mean.mean()) for other in inputs.noisy
        ]
        x = self._regression.basis.columns(np.tile(inputs.x.mean(axis=0), (len(at), 1)), noisy)
        offset = None if inputs.offset is None else inputs.offset.mean()
        return pd.DataFrame(
            {"at": at, **self._predicted(x, offset, "confidence", alpha, "mean")}
        ).rename_axis(columns=term.name)

    def _curve_points(self) -> tuple[np.ndarray, np.ndarray, str]:
        inputs, formula = self._regression.inputs, self._inputs.recipe.formula
        return (
            max(inputs.noisy, key=lambda term: term.degree).mean,
            inputs.y,
            formula.label(formula.response),
        )

    def bootstrap(
        self, reps: int = 2000, *, seed: int = 0, by: str | None = None, workers: int | None = None
    ) -> Bootstrap:
        return bootstrap(
            self._regression,
            self._estimator,
            self._fitted,
            self.method,
            self.params,
            reps,
            seed,
            by,
            workers,
        )


def central_grid(values: np.ndarray, tail: float) -> np.ndarray:
    return np.linspace(np.quantile(values, tail), np.quantile(values, 1 - tail), 101)


def prediction_choices(
    fit: Fit, data: Any, interval: str | None, which: str, covariates: str | None
) -> str:
    one_of("interval", interval or "confidence", ("confidence", "prediction"))
    one_of("which", which, ("mean", "linear"))
    default = "noisy" if data is None or fit.naive is fit else "true"
    return one_of("covariates", covariates or default, ("true", "noisy"))


def labelled_prediction(
    table: pd.DataFrame, interval: str | None, covariates: str | None
) -> pd.Series | pd.DataFrame:
    name = f"predicted from {covariates} values" if covariates else "predicted"
    result = table.rename_axis(columns=name) if interval else table["estimate"].rename(name)
    result.attrs = {"covariates": covariates or "true"}
    return result
