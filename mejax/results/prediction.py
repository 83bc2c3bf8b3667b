"""What every kind of fit needs to predict."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import one_of
from .._jax import numbers
from .fit import Fit


def curve_points(at: Any, values: np.ndarray, tail: float) -> np.ndarray:
    """The user's, or else a grid over all but the tails of the values."""
    if at is not None:
        return np.atleast_1d(numbers("at", at, (0, 1)))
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
