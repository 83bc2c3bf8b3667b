"""The fit of a formula with a spatial() term."""

import ast
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import FitError, InputError, one_of, warn, whole_number
from .._jax import numbers, require
from ..io.tables import as_frame
from ..smooth import spatial as model
from ..smooth import thin_plate
from .basis import Basis
from .curves import require_plain_gaussian
from .evaluate import Scope
from .inputs import Inputs
from .linear import labelled_prediction, prediction_choices
from .noisy import Noisy, keywords
from .regression import Options
from .result import Fit

MAX_KNOTS = 1000
_LONGITUDE = re.compile(r"(.*[_. ])?(lon|long|lng|longitude)([_. ].*)?", re.IGNORECASE)
_LATITUDE = re.compile(r"(.*[_. ])?(lat|latitude)([_. ].*)?", re.IGNORECASE)
_TITLES = {
    "two_stage": "two-stage smoothing",
    "corrected": "the trace-corrected estimator",
    "naive": "penalised regression, ignoring the error",
}


@dataclass(frozen=True)
class Plane:
    """The user's sites, and the map to a plane where they have mean zero and unit radius."""

    names: list[str]
    sites: np.ndarray
    longitude: int | None  # its column, if the coordinates are degrees

    def _flat(self, sites: np.ndarray) -> np.ndarray:
        if self.longitude is None:
            return sites

        def on_sphere(points: np.ndarray) -> np.ndarray:
            lon, lat = np.radians(points.T[:: -1 if self.longitude else 1])
            return np.column_stack(
                [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            )

        # Azimuthal equidistant, about the sites' centre.
        axes = np.linalg.svd(on_sphere(self.sites).mean(axis=0)[None])[2]
        up, *across = (on_sphere(sites) @ axes.T).T
        up = up * np.sign(on_sphere(self.sites).mean(axis=0) @ axes[0])
        return np.column_stack(across) / np.sinc(np.arctan2(np.hypot(*across), up) / np.pi)[:, None]

    def __call__(self, sites: np.ndarray) -> np.ndarray:
        own = self._flat(self.sites)
        return (self._flat(sites) - own.mean(axis=0)) / np.sqrt(own.var(axis=0).sum())


def _pairs(what: str, value: Any) -> np.ndarray:
    points = np.atleast_2d(numbers(what, value, (1, 2)))
    if points.shape[1] != 2:
        raise InputError(
            f"{what} must have two columns, one for each coordinate; it has shape {points.shape}."
        )
    return points


def _require_spread(what: str, points: np.ndarray, fewest: int) -> np.ndarray:
    """The distinct points, in their order of appearance, which does not depend on the axes."""
    distinct = pd.DataFrame(points).drop_duplicates().to_numpy()
    if len(distinct) < fewest:
        raise InputError(
            f"There are {len(distinct)} distinct {what}, and a surface needs at least {fewest}."
        )
    spread = np.linalg.svd(distinct - distinct.mean(axis=0), compute_uv=False)
    if spread[1] < 1e-6 * spread[0]:
        raise InputError(
            f"The {what} lie on one line, so no surface can be fitted. Use the position along it "
            "as a covariate."
        )
    return distinct


def _knots(given: Any, plane: Plane, room: int) -> list[np.ndarray]:
    sites = plane(_require_spread("sites", plane.sites, thin_plate.FEWEST_SITES))
    given = thin_plate.default_knots(min(len(sites), room)) if given is None else given
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(
            "knots= takes two counts, or two arrays of points: the outcome's and the covariate's."
        )
    result = []
    for part in given:
        points = None if np.ndim(part) == 0 else _pairs("knots", part)
        count = float(numbers("knots", part)) if points is None else len(points)
        count = whole_number(
            f"With {len(sites)} distinct sites, a number of knots",
            count,
            4,
            min(len(sites), room - 1, MAX_KNOTS),
        )
        result.append(
            np.asarray(model.knots_for(sites, count))
            if points is None
            else plane(_require_spread("knots", points, 4))
        )
    if {*map(tuple, result[0].round(9))} == {*map(tuple, result[1].round(9))}:
        raise InputError(
            "The outcome's and the covariate's bases are the same, so the effect is not "
            "identified. Give different knots."
        )
    return result


class MapFit(Fit):
    def __init__(
        self,
        inputs: Inputs,
        plane: Plane,
        data: model.Map,
        penalty: np.ndarray,
        method: str,
        cov_type: str,
    ) -> None:
        self._plane, self._data, self._given = plane, data, penalty
        result, strength = jax.tree.map(
            np.asarray, model.estimate(data, penalty, jax.random.key(0), method)
        )
        if not (np.isfinite(result.cov).all() and np.isfinite(result.params).all()):
            raise FitError(
                "The spatial model has no estimate: the covariate cannot be told apart from the "
                "surface, or two knots nearly coincide."
            )
        self._result = result
        self.strength = float(strength)
        self.simulated_se = float(result.simulated_se)
        self.penalty = tuple(result.penalties.tolist())
        self.knots = (len(data.first.knots), len(data.second.knots))
        cov, term = result.cov, inputs.noisy[0]
        if cov_type == "simulated":
            stretch = np.r_[self.simulated_se / np.sqrt(cov[0, 0]), np.ones(len(cov) - 1)]
            cov = cov * np.outer(stretch, stretch)
        order = np.argsort(np.roll(inputs.recipe.order[1:], 1), kind="stable")
        names = [term.name, *inputs.recipe.matrix.names[1:]]
        super().__init__(
            inputs,
            [names[i] for i in order],
            result.params[order],
            cov[np.ix_(order, order)],
            method,
            cov_type,
        )
        self.errors = pd.DataFrame(
            {
                "error_var": [float(result.error_var)],
                "reliability": 1 - float(result.error_var) / term.mean.var(),
            },
            [term.name],
        )

    @cached_property
    def naive(self) -> "MapFit":
        return (
            self
            if self.method == "naive"
            else MapFit(self._inputs, self._plane, self._data, self._given, "naive", "model")
        )

    def _surfaces(self, sites: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data, result, sites = self._data, self._result, self._plane(sites)
        targets = (data.y - result.params[0] * result.covariate, data.w)
        return tuple(  # type: ignore[return-value]
            np.asarray(basis.rows(sites, exact) @ (basis.shrink(penalty) * (v @ basis.u)))
            for basis, penalty, v in zip(
                (data.first, data.second), result.penalties, targets, strict=True
            )
        )

    def surface(self, at: Any = None) -> pd.DataFrame:
        names = self._plane.names
        if (
            at is not None and not isinstance(at, list | tuple) and not hasattr(at, "ndim")
        ) or isinstance(at, pd.DataFrame):
            frame = as_frame(at)
            at = frame[names] if set(names) <= set(frame) else frame
        sites = self._plane.sites if at is None else _pairs("at", np.asarray(at))
        outcome, covariate = self._surfaces(
            sites, np.zeros((len(sites), self._inputs.x.shape[1] - 1))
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
        x, w, offset, sites = inputs.x, inputs.noisy[0].mean, inputs.offset, self._plane.sites
        if new is not None:
            x, w, offset = new.x, new.noisy[0], new.offset
            sites = np.column_stack(
                [
                    new.scope.numbers(arg, "A coordinate")
                    for arg in inputs.recipe.special("spatial")[0].args
                ]
            )
        values = {
            "estimate": fit._result.params[0] * w
            + fit._surfaces(sites, x[:, 1:])[0]
            + (0 if offset is None else offset)
        }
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
            f"Strength {self.strength:.1f} (below {model.WEAK:g} is too weak). Knots "
            f"{self.knots[0]} and {self.knots[1]}; "
            f"penalties {self.penalty[0]:.3g} and {self.penalty[1]:.3g}. The surface absorbs the "
            "intercept."
        ]
        notes += [f"Simulated standard error {self.simulated_se:.4g}."] * (
            self.method == "two_stage"
        )
        return [heading], notes + ["Longitude and latitude were projected onto a plane."] * (
            self._plane.longitude is not None
        )

    def _plots(self) -> tuple[str, ...]:
        return ("maps", "coefficients")


def _plane(scope: Scope, node: ast.Call, degrees: Any) -> Plane:
    names = [scope.formula.label(arg) for arg in node.args]
    sites = np.column_stack([scope.numbers(arg, "A coordinate") for arg in node.args])
    longitude = int(bool(_LATITUDE.fullmatch(names[0])))
    named = bool(
        _LONGITUDE.fullmatch(names[longitude]) and _LATITUDE.fullmatch(names[1 - longitude])
    )
    in_range = abs(sites[:, longitude]).max() <= 360 and abs(sites[:, 1 - longitude]).max() <= 90
    if degrees is True and not in_range:
        raise InputError(
            f"With lonlat=True, {names[longitude]} must be a longitude and {names[1 - longitude]} "
            "a latitude, in degrees."
        )
    return Plane(
        names,
        sites,
        longitude if degrees is True or (degrees is None and named and in_range) else None,
    )


def fit_map(inputs: Inputs, options: Options, scope: Scope, node: ast.Call) -> MapFit:
    method = one_of("method for spatial():", options.method or "two_stage", model.METHODS)
    require_plain_gaussian(
        inputs,
        options,
        "spatial()",
        ("model", "simulated") if method == "two_stage" else ("model",),
    )
    given = {
        name: scope.value(value)
        for name, value in keywords(node, "spatial", ("knots", "penalty", "lonlat")).items()
    }
    if len(node.args) != 2 or len(inputs.noisy) != 1 or inputs.noisy[0].degree > 1:
        raise InputError(
            "spatial() takes two coordinates and one linear me() term: y ~ me(w) + spatial(east, "
            "north)."
        )
    term = inputs.noisy[0]
    if term.kind not in (None, "replicates"):
        raise InputError(
            f"With spatial() the error variance is found from the data. Write just me({term.name})."
        )
    penalty = np.full(2, np.nan)
    if given.get("penalty") is not None:
        require(
            penalty := numbers("penalty", given["penalty"], (1,)),
            lambda v: len(v) == 2 and min(v) > 0,
            "penalty must be two positive numbers",
        )
    plane = _plane(scope, node, given.get("lonlat"))
    knots = _knots(given.get("knots"), plane, inputs.n - inputs.x.shape[1] + 1)
    sites = plane(plane.sites)
    coordinates = [Noisy(name, 1, sites[:, i : i + 1]) for i, name in enumerate(plane.names)]
    Basis.of(
        replace(inputs, noisy=[*coordinates, term]), ordered=False
    )  # for its checks: the surface includes a plane
    y = inputs.y if inputs.offset is None else inputs.y - inputs.offset
    fit = MapFit(
        inputs,
        plane,
        model.prepare(y, term.mean, sites, inputs.x[:, 1:], *knots),
        penalty,
        method,
        options.cov_type or "model",
    )
    if not fit.strength >= model.WEAK:
        warn(
            f"The strength is {fit.strength:.1f}, below {model.WEAK:g}: {term.name} has too little "
            "spatial structure for the data "
            "to separate it from its error, so the estimate cannot be trusted."
        )
    return fit
