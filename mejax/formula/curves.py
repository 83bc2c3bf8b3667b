"""The fit of a formula with an s() term."""

import ast
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._errors import FitError, InputError, listed, one_of, warn
from .._jax import numbers, require
from ..laws import Normal
from ..smooth import partially_linear as model
from ..smooth.kernels import Error
from .basis import Basis
from .evaluate import Scope
from .inputs import Inputs
from .linear import central_grid, labelled_prediction, prediction_choices
from .noisy import Noisy, keywords, read_noisy
from .parse import call_name
from .regression import Options
from .result import Fit, critical_value

FEWEST_ROWS, MAX_NODES, GRID_BLOCK = 20, 1024, 128
_TITLES = {
    "profile": "profiled local lines",
    "integral": "the integral estimator",
    "importance": "the importance-sampling estimator",
    "naive": "profiled local lines, ignoring the error",
}


def require_plain_gaussian(
    inputs: Inputs, options: Options, term: str, cov_types: tuple[str, ...]
) -> None:
    if not options.family.is_("gaussian"):
        raise InputError(f"{term} needs the gaussian family with the identity link.")
    given = {
        "weights": inputs.weights,
        "cluster": inputs.cluster,
        "time": inputs.time,
        "corr": options.corr,
        "error_cov": options.error_cov,
    }
    if unused := [f"{name}=" for name, value in given.items() if value is not None]:
        raise InputError(f"A model with {term} does not take {listed(unused)}.")
    one_of(f"cov_type for {term}:", options.cov_type or cov_types[0], cov_types)


def _sample(inputs: Inputs, term: Noisy, centre: float) -> tuple[model.Sample, int]:
    """The smoother's data, and the number of independent units, external rows included."""
    law, t, n = term.law, term.mean - centre, inputs.n
    differences, owner, units = np.zeros(0), np.zeros(0, int), n
    if term.kind == "reliability":
        law = Normal(var=(1 - term.reliability) * t.var())
    elif term.kind in ("replicates", "external"):
        readings = term.readings if term.external is None else term.external
        pairs = np.array(
            [readings[:, a] - readings[:, b] for a, b in combinations(range(readings.shape[1]), 2)]
        )
        differences, owner = pairs[~np.isnan(pairs)], np.nonzero(~np.isnan(pairs))[1]
        if term.external is not None:
            owner, units = owner + n, n + len(readings)
    elif law is None:
        raise InputError(
            f"In s(), me({term.name}) needs var=, sd=, law=, reliability=, repeated readings or "
            "replicates=, the same for every row."
        )
    if law is not None and (not law._symmetric or abs(law._mean()[0]) > 1e-9 * t.std()):
        raise InputError(
            f"The error law of {term.name} must be symmetric about zero for s(), and {law} is not."
        )
    counts, kind = np.unique(term.count, return_inverse=True)
    y = inputs.y if inputs.offset is None else inputs.y - inputs.offset
    return model.Sample(
        y,
        inputs.x[:, 1:],
        t,
        kind,
        Error(law, differences, np.ones(len(differences)), counts.astype(float)),
        owner,
    ), units


class CurveFit(Fit):
    def __init__(
        self,
        inputs: Inputs,
        term: Noisy,
        method: str,
        bandwidth: float | None,
        limits: np.ndarray | None,
    ) -> None:
        self._term, self._given = term, (bandwidth, limits)
        self._centre = float(np.median(term.mean))
        sample, units = _sample(inputs, term, self._centre)
        self._sample, total = sample, float(sample.t.var())
        signal = float(model.signal_var(sample))
        if not signal > 1e-9 * total:
            raise InputError(
                f"The error variance of {term.name} ({total - signal:.4g}) is not less than its "
                f"variance ({total:.4g}), so no signal is left."
            )
        self.bandwidth = float(model.bandwidth(sample)) if bandwidth is None else bandwidth
        ends = np.quantile(sample.t, [0.05, 0.95]) if limits is None else limits - self._centre
        within = (sample.t >= ends[0]) & (sample.t <= ends[1])
        if within.sum() < FEWEST_ROWS // 2 or ends[0] == ends[1]:
            raise InputError(
                f"Too few distinct values of {term.name} lie within the limits "
                f"{ends[0] + self._centre:g} and {ends[1] + self._centre:g}."
            )
        self._rule, count = self.bandwidth, self._nodes(self.bandwidth, ends)
        if not (sample.error.cf(np.linspace(0, 1, 200) / self.bandwidth) > 1e-12).all():
            raise InputError(
                f"The bandwidth {self.bandwidth:g} is too small for this error, whose "
                "characteristic function vanishes there. Raise it, or leave it out."
            )
        beta, cov = np.zeros(0), np.zeros((0, 0))
        if sample.x.shape[1]:
            estimator, key = "profile" if method == "naive" else method, jax.random.key(0)
            if estimator == "profile" and bandwidth is None:
                width, fit = model.steady_profile(sample, self._rule, ends, key, count, units)
                self.bandwidth = float(width)
            else:
                fit = model.coefficients(sample, self._rule, ends, key, estimator, count, units)
            beta, influence, regular = map(np.asarray, fit)
            cov = influence @ influence.T
            if not (regular and np.isfinite(cov).all()):
                raise FitError(
                    f"The linear terms cannot be told apart from the curve in {term.name} at "
                    f"bandwidth {self.bandwidth:g}. Drop a term that is a function of it, or try "
                    "another bandwidth."
                )
        super().__init__(inputs, inputs.recipe.matrix.names[1:], beta, cov, method, "HC0")
        self.errors = pd.DataFrame(
            {"error_var": [max(total - signal, 0)], "reliability": signal / total}, [term.name]
        )

    def _nodes(self, h: float, points: np.ndarray) -> int:
        """Enough to follow cos(tu) over the whole range of u."""
        reach = max(self._sample.t.max() - points.min(), points.max() - self._sample.t.min()) / h
        if reach > 2.5 * MAX_NODES:
            raise InputError(
                f"{self._term.name} spans {reach:.0f} bandwidths, and the limit is "
                f"{2.5 * MAX_NODES:.0f}. Raise the bandwidth, or transform it to draw in its "
                "outliers."
            )
        return next(
            count
            for count in (64, 128, 256, 512, MAX_NODES)
            if reach <= 2.5 * count - 50 * (count < MAX_NODES)
        )

    @cached_property
    def naive(self) -> "CurveFit":
        if self.errors["error_var"].iloc[0] == 0:
            return self
        exact = Noisy(self._term.name, 1, self._term.mean[:, None], "law", Normal(var=0.0))
        return CurveFit(self._inputs, exact, "naive", *self._given)

    @cached_property
    def curve_bandwidth(self) -> float:
        if self._given[0] is not None:
            return self.bandwidth
        count = self._nodes(self._rule / 2, np.quantile(self._sample.t, [0.1, 0.9]))
        return float(model.curve_bandwidth(self._sample, self.params.to_numpy(), self._rule, count))

    def curve(self, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        t = self._sample.t
        at = (
            central_grid(t, 0.025) + self._centre
            if at is None
            else np.atleast_1d(numbers("at", at, (0, 1)))
        )
        z = np.clip(at - self._centre, t.min(), t.max())
        inside = z == at - self._centre
        h, blocks = self.curve_bandwidth, np.resize(z, (-(-len(z) // GRID_BLOCK), GRID_BLOCK))
        parts = [
            model.curve(
                self._sample, self.params.to_numpy(), self._cov, h, block, self._nodes(h, z)
            )
            for block in blocks
        ]
        c = model.Curve(
            *(
                np.where(inside, np.concatenate(x)[: len(z)], np.nan)
                for x in zip(*parts, strict=True)
            )
        )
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
        x, t, offset = (
            (inputs.x, self._term.mean, inputs.offset)
            if new is None
            else (new.x, new.noisy[0], new.offset)
        )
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

    def _curve_points(self) -> tuple[np.ndarray, np.ndarray, str]:
        formula, sample = self._inputs.recipe.formula, self._sample
        title = formula.label(formula.response) + " less the linear terms" * bool(len(self.params))
        return self._term.mean, sample.y - sample.x @ self.params.to_numpy(), title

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


def fit_curve(inputs: Inputs, options: Options, scope: Scope, node: ast.Call) -> CurveFit:
    require_plain_gaussian(inputs, options, "s()", ("HC0",))
    method = one_of("method for s():", options.method or "profile", (*model.METHODS, "naive"))
    given = {
        name: scope.value(value)
        for name, value in keywords(node, "s", ("bandwidth", "limits")).items()
    }
    if len(node.args) != 1 or inputs.noisy:
        raise InputError(
            "s() takes one covariate, and the other terms must be exact: y ~ x + s(me(t, sd=0.5))."
        )
    inner = node.args[0]
    if isinstance(inner, ast.Call) and call_name(inner) == "me":
        term = read_noisy(scope, inner)
    else:
        term = Noisy(
            scope.formula.label(inner),
            1,
            scope.numbers(inner, "The covariate of s()")[:, None],
            "law",
            Normal(var=0.0),
        )
    if term.degree > 1 or inputs.n < FEWEST_ROWS:
        raise InputError(
            f"s() takes no degree=, and needs at least {FEWEST_ROWS} rows; there are {inputs.n}."
        )
    bandwidth, limits = given.get("bandwidth"), given.get("limits")
    if bandwidth is not None:
        require(
            bandwidth := float(numbers("bandwidth", bandwidth)),
            lambda h: h > 0,
            "bandwidth must be positive",
        )
    if limits is not None:
        require(
            limits := numbers("limits", limits, (1,)),
            lambda v: len(v) == 2 and v[0] < v[1],
            "limits must be a lower and a higher number",
        )
    # For its checks: the curve includes a line.
    Basis.of(replace(inputs, noisy=[term]), ordered=False)
    fit = (
        CurveFit(inputs, term, method, bandwidth, limits)
        if method != "naive"
        else CurveFit(inputs, term, "profile", bandwidth, limits).naive
    )
    if method in ("integral", "importance"):
        _warn_if_related(inputs, term, method)
    return fit


def _warn_if_related(inputs: Inputs, term: Noisy, method: str) -> None:
    """The paper's estimators need E(X | Z) = 0, so a non-zero mean biases them as a trend does."""
    basis = np.linalg.qr(np.vander((term.mean - term.mean.mean()) / term.mean.std(), 4))[0]
    x = inputs.x[:, 1:]
    statistic = ((basis.T @ x) ** 2).sum(axis=0) / ((x - basis @ (basis.T @ x)) ** 2).mean(axis=0)
    if related := [
        name
        for name, value in zip(inputs.recipe.matrix.names[1:], statistic, strict=True)
        if value > 20
    ]:
        warn(
            f"{listed(related)} is related to {term.name}, or has a mean other than zero, which "
            f"biases method='{method}'. Use method='profile'."
        )
