"""A fitted spatial model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError
from ..fitting.smooth.map import SolvedMap
from ..fitting.smooth.plane import pairs
from ..formula.smooth import sites_of
from ..io.tables import as_frame
from ..smooth.spatial import WEAK
from .fit import Fit, Plots, figures
from .prediction import by_row, check_prediction, labelled_prediction

_TITLES = {
    "two_stage": "two-stage smoothing",
    "corrected": "the trace-corrected estimator",
    "naive": "penalised regression, ignoring the error",
}


class MapFit(Fit):
    """A model with a spatial() term. Its `params` are those of the other terms."""

    def __init__(self, solved: SolvedMap) -> None:
        inputs = solved.inputs
        result = solved.result
        term = inputs.terms[0]
        self._solved = solved
        self._plane = solved.plane
        self.strength = solved.strength
        self.simulated_se = float(result.simulated_se)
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
        sites = self._plane.sites if at is None else _sites_in(at, names)
        exact = np.zeros((len(sites), self._inputs.covariates.x.shape[1] - 1))
        outcome, covariate = self._solved.surfaces(sites, exact)
        coordinates = dict(zip(names, sites.T, strict=True))
        return pd.DataFrame({**coordinates, "estimate": outcome, "covariate": covariate})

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
            raise InputError("A model with spatial() has no intervals for predictions.")
        solved = (self.naive if covariates == "noisy" else self)._solved
        inputs = self._inputs
        new = None if data is None else inputs.recipe.at(data)
        exact = inputs.covariates
        readings = inputs.terms[0].mean
        sites = self._plane.sites
        if new is not None:
            exact = new.covariates
            readings = new.means[0]
            sites = sites_of(new.scope, inputs.recipe.formula.special("spatial")[0])
        surface, _ = solved.surfaces(sites, exact.x[:, 1:])
        mean = solved.result.params[0] * readings + surface
        if exact.offset is not None:
            mean = mean + exact.offset
        return labelled_prediction(by_row({"estimate": mean}, inputs.index, new), None, covariates)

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

    def _plots(self) -> Plots:
        return {"maps": lambda: figures().plot_maps(self), **super()._plots()}


def _sites_in(at: Any, names: list[str]) -> np.ndarray:
    """Return the sites in an array of pairs, or in a table with two columns or these names."""
    is_array = isinstance(at, list | tuple) or hasattr(at, "ndim")
    if isinstance(at, pd.DataFrame) or not is_array:
        frame = as_frame(at)
        at = frame[names] if set(names) <= set(frame) else frame
    return pairs("at", np.asarray(at))
