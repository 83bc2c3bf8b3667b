"""Fit a partially linear model, whose formula has an s() term."""

from dataclasses import dataclass, replace
from itertools import combinations

import jax
import numpy as np

from ..._doubts import Doubt
from ..._errors import FitError, InputError, listed, one_of
from ...formula.inputs import Inputs
from ...formula.noisy import Term
from ...formula.smooth import CurveTerm, exact_term
from ...laws import Law
from ...laws.internals import is_symmetric, mean_vector
from ...smooth import partially_linear as model
from ...smooth.kernels import Error
from ..estimable import require_estimable
from ..options import Options
from .plain_model import require_plain_gaussian

FEWEST_ROWS = 20
MAX_NODES = 1024
GRID_BLOCK = 128  # points of the curve that are worked out at once


def _sample(inputs: Inputs, term: Term, centre: float) -> tuple[model.Sample, int]:
    """Return the smoother's data, and the number of independent units, other subjects included."""
    known = term.measurement.deconvolution(term.name, term.observed)
    readings = term.mean - centre
    law = None
    differences = np.zeros(0)
    owner = np.zeros(0, int)  # the unit whose readings gave each difference
    units = inputs.n
    if isinstance(known, Law):
        law = known
        if not is_symmetric(law) or abs(mean_vector(law)[0]) > 1e-9 * readings.std():
            raise InputError(
                f"The error law of {term.name} must be symmetric about zero for s(), and {law} is "
                "not."
            )
    else:
        pairs = np.array([first - second for first, second in combinations(known.T, 2)])
        differences = pairs[~np.isnan(pairs)]
        owner = np.nonzero(~np.isnan(pairs))[1]
        if known is not term.observed.readings:
            owner = owner + inputs.n
            units = inputs.n + len(known)
    counts, kind = np.unique(term.observed.count, return_inverse=True)
    offset = inputs.covariates.offset
    y = inputs.y if offset is None else inputs.y - offset
    error = Error(law, differences, np.ones(len(differences)), counts.astype(float))
    return model.Sample(y, inputs.covariates.x[:, 1:], readings, kind, error, owner), units


def _nodes(name: str, t: np.ndarray, h: float, points: np.ndarray) -> int:
    """Return a number of nodes that is enough to follow cos(tu) over the whole range of u."""
    reach = max(t.max() - points.min(), points.max() - t.min()) / h
    if reach > 2.5 * MAX_NODES:
        raise InputError(
            f"{name} spans {reach:.0f} bandwidths, and the limit is {2.5 * MAX_NODES:.0f}. Raise "
            "the bandwidth, or transform it to draw in its outliers."
        )
    return next((count for count in (64, 128, 256, 512) if reach <= 2.5 * count - 50), MAX_NODES)


@dataclass(frozen=True, kw_only=True)
class SolvedCurve:
    """A fitted partially linear model. `beta` holds the coefficients of its linear terms."""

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
    doubts: tuple[Doubt, ...] = ()

    @classmethod
    def of(cls, inputs: Inputs, given: CurveTerm, method: str) -> "SolvedCurve":
        """Fit the linear terms by one method."""
        name = given.term.name
        centre = float(np.median(given.term.mean))
        sample, units = _sample(inputs, given.term, centre)
        total = float(sample.t.var())
        signal = float(model.signal_var(sample))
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
        beta = np.zeros(0)
        cov = np.zeros((0, 0))
        if sample.x.shape[1]:
            estimator = "profile" if method == "naive" else method
            key = jax.random.key(0)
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
        """Return the fit that takes the readings for the truth."""
        if self.error_var == 0:
            return self
        term = exact_term(self.given.term.name, self.given.term.mean)
        return SolvedCurve.of(self.inputs, replace(self.given, term=term), "naive")

    def curve_bandwidth(self) -> float:
        """Return the bandwidth for the curve itself, which is not that for the linear terms."""
        if self.given.bandwidth is not None:
            return self.bandwidth
        t = self.sample.t
        count = _nodes(self.given.term.name, t, self.rule / 2, np.quantile(t, [0.1, 0.9]))
        return float(model.curve_bandwidth(self.sample, self.beta, self.rule, count))

    def curve(self, at: np.ndarray, h: float) -> model.Curve:
        """Return the curve at bandwidth `h`, with NaN outside the range of the readings."""
        t = self.sample.t
        z = np.clip(at - self.centre, t.min(), t.max())
        count = _nodes(self.given.term.name, t, h, z)
        blocks = np.resize(z, (-(-len(z) // GRID_BLOCK), GRID_BLOCK))
        parts = [model.curve(self.sample, self.beta, self.cov, h, block, count) for block in blocks]
        whole = (np.concatenate(x)[: len(z)] for x in zip(*parts, strict=True))
        return model.Curve(*(np.where(z == at - self.centre, x, np.nan) for x in whole))


def solve_curve(inputs: Inputs, options: Options, given: CurveTerm) -> SolvedCurve:
    """Check and fit a model with an s() term."""
    require_plain_gaussian(inputs, options, "s()", ("HC0",))
    method = one_of("method for s():", options.method or "profile", (*model.METHODS, "naive"))
    if inputs.n < FEWEST_ROWS:
        raise InputError(f"s() needs at least {FEWEST_ROWS} rows; there are {inputs.n}.")
    require_estimable(inputs, [(given.term.name, given.term.mean)])  # the curve includes a line
    if method == "naive":
        return SolvedCurve.of(inputs, given, "profile").naive()
    solved = SolvedCurve.of(inputs, given, method)
    if method in ("integral", "importance"):
        return replace(solved, doubts=_doubt_relation(inputs, given.term, method))
    return solved


def _doubt_relation(inputs: Inputs, term: Term, method: str) -> tuple[Doubt, ...]:
    """Doubt an estimator that needs E(X | Z) = 0. A mean other than 0 biases it as a trend does."""
    standardised = (term.mean - term.mean.mean()) / term.mean.std()
    cubic = np.linalg.qr(np.vander(standardised, 4))[0]
    x = inputs.covariates.x[:, 1:]
    explained = cubic.T @ x
    statistics = (explained**2).sum(axis=0) / ((x - cubic @ explained) ** 2).mean(axis=0)
    related = np.array(inputs.recipe.names[1:], object)[statistics > 20]
    if not len(related):
        return ()
    message = (
        f"{listed(related)} is related to {term.name}, or has a mean other than zero, which "
        f"biases method='{method}'. Use method='profile'."
    )
    return (Doubt("related_to_curve", message),)
