"""A fitted spatial model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from ..fitting.maps import SolvedMap
from ..fitting.plane import pairs
from ..formula.smooth import sites_of
from ..io.tables import as_frame
from ..smooth.spatial import WEAK
from .fit import Fit
from .prediction import labelled_prediction, prediction_choices

_TITLES = {
    "two_stage": "two-stage smoothing",
    "corrected": "the trace-corrected estimator",
    "naive": "penalised regression, ignoring the error",
}


class MapFit(Fit):
    def __init__(self, solved: SolvedMap) -> None:
        self._solved, self._plane = solved, solved.plane
        inputs, result, term = solved.inputs, solved.result, solved.inputs.terms[0]
        self.strength, self.simulated_se = solved.strength, float(result.simulated_se)
        self.penalty = tuple(result.penalties.tolist())
        self.knots = (len(solved.data.first.knots), len(solved.data.second.knots))
        cov = result.cov
        if solved.cov_type == "simulated":
            stretch = np.r_[self.simulated_se / np.sqrt(cov[0, 0]), np.ones(len(cov) - 1)]
            cov = cov * np.outer(stretch, stretch)
        columns = [*inputs.recipe.noisy, *inputs.recipe.exact[1:]]  # as the result has them
        order = np.argsort(columns)
        super().__init__(
            inputs=inputs,
            names=[inputs.recipe.matrix.names[j] for j in sorted(columns)],
            params=result.params[order],
            cov=cov[np.ix_(order, order)],
            method=solved.method,
            cov_type=solved.cov_type,
        )
        variance = float(result.error_var)
        self.errors = pd.DataFrame(
            {"error_var": [variance], "reliability": 1 - variance / term.mean.var()}, [term.name]
        )

    @cached_property
    def _without_error(self) -> "MapFit":
        return MapFit(self._solved.naive())

    @property
    def naive(self) -> "MapFit":
        return self if self.method == "naive" else self._without_error

    def surface(self, at: Any = None) -> pd.DataFrame:
        names = self._plane.names
        if (
            at is not None and not isinstance(at, list | tuple) and not hasattr(at, "ndim")
        ) or isinstance(at, pd.DataFrame):
            frame = as_frame(at)
            at = frame[names] if set(names) <= set(frame) else frame
        sites = self._plane.sites if at is None else pairs("at", np.asarray(at))
        outcome, covariate = self._solved.surfaces(
            sites, np.zeros((len(sites), self._inputs.covariates.x.shape[1] - 1))
        )
        return pd.DataFrame(
            {
                names[0]: sites[:, 0],
                names[1]: sites[:, 1],
                "estimate": outcome,
                "covariate": covariate,
            }
        )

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
            raise InputError("A model with spatial() has no intervals for predictions.")
        fit, inputs = self.naive if covariates == "noisy" else self, self._inputs
        new = None if data is None else inputs.recipe.at(data)
        own, w, sites = inputs.covariates, inputs.terms[0].mean, self._plane.sites
        if new is not None:
            own, w = new.covariates, new.means[0]
            sites = sites_of(new.scope, inputs.recipe.formula.special("spatial")[0])
        mean = fit._solved.result.params[0] * w + fit._solved.surfaces(sites, own.x[:, 1:])[0]
        values = {"estimate": mean if own.offset is None else mean + own.offset}
        return labelled_prediction(
            pd.DataFrame(values, inputs.index) if new is None else new.labelled(values),
            None,
            covariates,
        )

    def _description(self) -> tuple[list[str], list[str]]:
        heading = (
            f"Method: spatial, by {_TITLES[self.method]} ({self.method}). It assumes that the true "
            "covariate is smooth in space and its error is not."
        )
        notes = [
            f"Strength {self.strength:.1f} (below {WEAK:g} is too weak). Knots "
            f"{self.knots[0]} and {self.knots[1]}; "
            f"penalties {self.penalty[0]:.3g} and {self.penalty[1]:.3g}. The surface absorbs the "
            "intercept."
        ]
        if self.method == "two_stage":
            notes.append(f"Simulated standard error {self.simulated_se:.4g}.")
        if self._plane.longitude is not None:
            notes.append("Longitude and latitude were projected onto a plane.")
        return [heading], notes

    def _plots(self) -> tuple[str, ...]:
        return ("maps", "coefficients")
