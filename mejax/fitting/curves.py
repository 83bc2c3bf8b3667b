"""Fit a partially linear model, whose formula has an s() term."""

from dataclasses import dataclass, replace
from itertools import combinations

import jax
import numpy as np

from .._errors import FitError, InputError, listed, one_of, warn
from ..formula.inputs import Inputs
from ..formula.noisy import Term
from ..formula.smooth import CurveTerm, exact_term
from ..laws import Law
from ..smooth import partially_linear as model
from ..smooth.kernels import Error
from .basis import require_estimable
from .options import Options

FEWEST_ROWS, MAX_NODES, GRID_BLOCK = 20, 1024, 128


def _sample(inputs: Inputs, term: Term, centre: float) -> tuple[model.Sample, int]:
    """The smoother's data, and the number of independent units, other subjects included."""
    known, t, n = (
        term.measurement.deconvolution(term.name, term.observed),
        term.mean - centre,
        inputs.n,
    )
    law, differences, owner, units = None, np.zeros(0), np.zeros(0, int), n
    if isinstance(known, Law):
        law = known
        if not law._symmetric or abs(law._mean()[0]) > 1e-9 * t.std():
            raise InputError(
                f"The error law of {term.name} must be symmetric about zero for s(), and {law} is "
                "not."
            )
    else:
        pairs = np.array([a - b for a, b in combinations(known.T, 2)])
        differences, owner = pairs[~np.isnan(pairs)], np.nonzero(~np.isnan(pairs))[1]
        if known is not term.observed.readings:
            owner, units = owner + n, n + len(known)
    counts, kind = np.unique(term.observed.count, return_inverse=True)
    x, offset = inputs.covariates.x, inputs.covariates.offset
    y = inputs.y if offset is None else inputs.y - offset
    error = Error(law, differences, np.ones(len(differences)), counts.astype(float))
    return model.Sample(y, x[:, 1:], t, kind, error, owner), units


def _nodes(name: str, t: np.ndarray, h: float, points: np.ndarray) -> int:
    """Enough to follow cos(tu) over the whole range of u."""
    reach = max(t.max() - points.min(), points.max() - t.min()) / h
    if reach > 2.5 * MAX_NODES:
        raise InputError(
            f"{name} spans {reach:.0f} bandwidths, and the limit is {2.5 * MAX_NODES:.0f}. Raise "
            "the bandwidth, or transform it to draw in its outliers."
        )
    return next((count for count in (64, 128, 256, 512) if reach <= 2.5 * count - 50), MAX_NODES)


@dataclass(frozen=True, kw_only=True)
class SolvedCurve:
    inputs: Inputs
    given: CurveTerm
    method: str
    sample: model.Sample
    centre: float  # which the sample's readings are taken from
    rule: float  # the bandwidth that was given, or else the rule of thumb
    bandwidth: float
    beta: np.ndarray
    cov: np.ndarray
    error_var: float

    @classmethod
    def of(cls, inputs: Inputs, given: CurveTerm, method: str) -> "SolvedCurve":
        name, centre = given.term.name, float(np.median(given.term.mean))
        sample, units = _sample(inputs, given.term, centre)
        total, signal = float(sample.t.var()), float(model.signal_var(sample))
        if not signal > 1e-9 * total:
            raise InputError(
                f"The error variance of {name} ({total - signal:.4g}) is not less than its "
                f"variance ({total:.4g}), so no signal is left."
            )
        bandwidth = rule = given.bandwidth or float(model.bandwidth(sample))
        ends = (
            np.quantile(sample.t, [0.05, 0.95]) if given.limits is None else given.limits - centre
        )
        within = (sample.t >= ends[0]) & (sample.t <= ends[1])
        if within.sum() < FEWEST_ROWS // 2 or ends[0] == ends[1]:
            raise InputError(
                f"Too few distinct values of {name} lie within the limits {ends[0] + centre:g} and "
                f"{ends[1] + centre:g}."
            )
        count = _nodes(name, sample.t, rule, ends)
        if not (sample.error.cf(np.linspace(0, 1, 200) / rule) > 1e-12).all():
            raise InputError(
                f"The bandwidth {rule:g} is too small for this error, whose characteristic "
                "function vanishes there. Raise it, or leave it out."
            )
        beta, cov = np.zeros(0), np.zeros((0, 0))
        if sample.x.shape[1]:
            estimator, key = "profile" if method == "naive" else method, jax.random.key(0)
            if estimator == "profile" and given.bandwidth is None:
                width, fit = model.steady_profile(sample, rule, ends, key, count, units)
                bandwidth = float(width)
            else:
                fit = model.coefficients(sample, rule, ends, key, estimator, count, units)
            beta, influence, regular = map(np.asarray, fit)
            cov = influence @ influence.T
            if not (regular and np.isfinite(cov).all()):
                raise FitError(
                    f"The linear terms cannot be told apart from the curve in {name} at bandwidth "
                    f"{bandwidth:g}. Drop a term that is a function of it, or change the bandwidth."
                )
        return cls(
            inputs=inputs,
            given=given,
            method=method,
            sample=sample,
            centre=centre,
            rule=rule,
            bandwidth=bandwidth,
            beta=beta,
            cov=cov,
            error_var=max(total - signal, 0),
        )

    def naive(self) -> "SolvedCurve":
        if self.error_var == 0:
            return self
        term = exact_term(self.given.term.name, self.given.term.mean)
        return SolvedCurve.of(self.inputs, replace(self.given, term=term), "naive")

    def curve_bandwidth(self) -> float:
        if self.given.bandwidth is not None:
            return self.bandwidth
        t = self.sample.t
        count = _nodes(self.given.term.name, t, self.rule / 2, np.quantile(t, [0.1, 0.9]))
        return float(model.curve_bandwidth(self.sample, self.beta, self.rule, count))

    def curve(self, at: np.ndarray, h: float) -> model.Curve:
        """NaN outside the range of the readings."""
        t = self.sample.t
        z = np.clip(at - self.centre, t.min(), t.max())
        count = _nodes(self.given.term.name, t, h, z)
        blocks = np.resize(z, (-(-len(z) // GRID_BLOCK), GRID_BLOCK))
        parts = [model.curve(self.sample, self.beta, self.cov, h, block, count) for block in blocks]
        whole = (np.concatenate(x)[: len(z)] for x in zip(*parts, strict=True))
        return model.Curve(*(np.where(z == at - self.centre, x, np.nan) for x in whole))


def solve_curve(inputs: Inputs, options: Options, given: CurveTerm) -> SolvedCurve:
    options.require_plain_gaussian(inputs, "s()", ("HC0",))
    method = one_of("method for s():", options.method or "profile", (*model.METHODS, "naive"))
    if inputs.n < FEWEST_ROWS:
        raise InputError(f"s() needs at least {FEWEST_ROWS} rows; there are {inputs.n}.")
    require_estimable(inputs, [(given.term.name, given.term.mean)])  # the curve includes a line
    if method == "naive":
        return SolvedCurve.of(inputs, given, "profile").naive()
    solved = SolvedCurve.of(inputs, given, method)
    if method in ("integral", "importance"):
        _warn_if_related(inputs, given.term, method)
    return solved


def _warn_if_related(inputs: Inputs, term: Term, method: str) -> None:
    """The paper's estimators need E(X | Z) = 0, so a non-zero mean biases them as a trend does."""
    basis = np.linalg.qr(np.vander((term.mean - term.mean.mean()) / term.mean.std(), 4))[0]
    x = inputs.covariates.x[:, 1:]
    statistic = ((basis.T @ x) ** 2).sum(axis=0) / ((x - basis @ (basis.T @ x)) ** 2).mean(axis=0)
    if related := [
        name for name, value in zip(inputs.recipe.names[1:], statistic, strict=True) if value > 20
    ]:
        warn(
            f"{listed(related)} is related to {term.name}, or has a mean other than zero, which "
            f"biases method='{method}'. Use method='profile'."
        )
