"""Two fixed data sets of tests/methods/test_combinations.py. The sweep does not use this."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from .errors import ERRORS, Error


class Case(NamedTuple):
    family: str
    link: str
    form: str
    error: str
    term: str
    method: str
    weights: str
    offset: bool
    grouping: str
    by: bool


# Whether a method allows skewed true covariates. The others get normal ones.
ALLOWS_SKEW = {
    **dict.fromkeys(("cs", "conditional", "mixture", "iv", "augmented"), True),
    **dict.fromkeys(("qs", "ss", "cpn", "rc", "simex"), False),
}
INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "inverse": lambda eta: 1 / eta,
    "inverse_square": lambda eta: eta**-0.5,
    "sqrt": np.square,
}
# The range of the linear predictor, for a mean below 1 and for one that may be above.
RANGES = {
    "identity": ((0.1, 0.9), (1.5, 9)),
    "log": ((-2.5, -0.25), (-1.2, 2.8)),
    "logit": ((-4, 4), None),
    "probit": ((-2.4, 2.4), None),
    "cloglog": ((-3.5, 1.3), None),
    "inverse": ((1.6, 7), (0.2, 1)),
    "inverse_square": ((2.5, 14), (0.1, 0.6)),
    "sqrt": ((0.25, 0.9), (1, 4)),
}


def _gamma(u, mean, variance):
    return stats.gamma.ppf(u, mean**2 / variance, scale=variance / mean)


def _counts(u, mean, size):
    return stats.nbinom.ppf(u, size, size / (size + mean))


# Each is the quantile function of the response, at the mean and at its typical size.
RESPONSES = {
    "gaussian": lambda u, mu, unit: mu + 0.12 * unit * special.ndtri(u),
    "poisson": lambda u, mu, unit: stats.poisson.ppf(u, mu),
    "quasipoisson": lambda u, mu, unit: _counts(u, mu, 2 * mu),
    "binomial": lambda u, mu, unit: (u > 1 - mu) + 0.0,
    "quasibinomial": lambda u, mu, unit: (u > 1 - mu) + 0.0,
    "gamma": lambda u, mu, unit: _gamma(u, mu, mu**2 / 12),
    "inverse_gaussian": lambda u, mu, unit: _gamma(u, mu, mu**3 / (30 * unit)),
    "negative_binomial": lambda u, mu, unit: _counts(u, mu, 2.0),
    "own": lambda u, mu, unit: _gamma(u, mu, mu**1.5 * unit**0.5 / 12),
}
# What each adds to the formula and to the linear predictor, with its coefficient's name.
TERMS = {
    "linear": None,
    "interaction": (" + x:g", lambda x, g: x * g, 0.5),
    "quadratic": (" + I(x**2)", lambda x, g: x**2, -0.15),
    "hinge": (" + maximum(x, 0)", lambda x, g: np.maximum(x, 0), -0.6),
}
VISITS, TRIALS = 4, 8


@dataclass
class Study:
    formula: str
    table: pd.DataFrame
    options: dict
    truth: np.ndarray  # of the last coefficients


def _ends(case):
    below_one, above = RANGES[case.link]
    is_share = case.family in ("binomial", "quasibinomial")
    return np.array(below_one if is_share or above is None else above)


def _is_unbounded(case):
    """Whether any linear predictor will do, so that an offset can be large."""
    return case.link == "log" and case.family in ("poisson", "quasipoisson", "gamma")


def _limits(case):
    """Of the linear predictor. About a row in 10,000 is beyond them."""
    is_free = case.link in ("logit", "probit", "cloglog") or case.family == "cox"
    if is_free or _is_unbounded(case):
        return -np.inf, np.inf
    return _ends(case) + 0.08 * np.ptp(_ends(case)) * np.array([-1, 1])


def _is_clustered(case):
    return case.grouping not in ("none", "dummies")


def _covariates(case, rng, n):
    """The true covariate is related to all that is exact: z, g, the offset, the groups."""
    size = VISITS if _is_clustered(case) else 3 if case.grouping == "dummies" else 1
    unit = np.arange(n) // size

    def draw(sampler, share):
        """`share` of its variance is common to a cluster."""
        share = 1.0 if case.grouping == "one reading" else share
        return share**0.5 * sampler(n)[unit] + (1 - share) ** 0.5 * sampler(n)

    rows = pd.DataFrame({"id": unit, "visit": np.arange(n) % size})
    rows["z"], rows["o"] = draw(rng.standard_normal, 0.3), draw(rng.standard_normal, 0.3)
    for name in ("g", "b", "site"):
        rows[name] = rng.integers(0, 2, n)[unit]
    rows["o"] *= case.offset
    rows["b"] *= case.by
    rows["site"] *= case.form == "strata"
    rows["level"] = rng.standard_normal(n)[unit] * (case.grouping == "dummies")
    rows["related"] = (
        0.3 * rows.z + 0.4 * (rows.g + rows.b + rows.site - 0.5) + 0.6 * rows.o + rows.level
    )
    rows["own"] = 0.85 * draw(rng.standard_normal, 0.0 if case.grouping == "dummies" else 0.6)
    if ALLOWS_SKEW[case.method]:
        rows["own"] = 0.7 * rows.own + 1.4 * ((rng.random(n) < 0.25)[unit] - 0.25)
    if case.grouping == "dummies":  # only what varies within a subject is left to estimate from
        rows["own"] *= 1.5
    rows["u"] = special.ndtr(0.5**0.5 * (rng.standard_normal(n)[unit] + rng.standard_normal(n)))
    if not _is_clustered(case):
        rows["u"] = rng.random(n)
    rows["noise"] = draw(rng.standard_normal, 0.0)
    rows["weight"] = 1.0 + (rows.z > 0) + (rows.z > 1)
    return rows


def _columns(case, rows, x):
    """The design's columns, in the order of the coefficients, and a slope for each."""
    columns, slopes = [rows.z, rows.g, *x.T], [-0.3, 0.3, *np.linspace(1, 0.5, x.shape[1])]
    if TERMS[case.term]:
        columns.append(TERMS[case.term][1](x[:, 0], rows.g))
        slopes.append(TERMS[case.term][2])
    return np.column_stack(columns), np.array(slopes)


@lru_cache(maxsize=8)
def _scale(case):
    """The intercept, and a factor for the slopes, that keep nearly every mean within range."""
    rng = np.random.default_rng(0)
    rows = _covariates(case, rng, 40_000)
    columns, slopes = _columns(case, rows, ERRORS[case.error].truth(rows, rng))
    low, high = np.quantile(columns @ slopes + 0.6 * rows.o, [2e-4, 1 - 2e-4])
    if case.family == "cox":
        return 0.0, 0.6
    ends = _ends(case)
    factor = (ends[1] - ends[0]) / (high - low)
    return ends[0] - factor * low, factor


def _response(case, eta, u, rng, rows):
    """The response's columns."""
    if case.family == "cox":
        entry = rng.uniform(0, 0.5, len(u)) * (case.form == "late entry")
        wait, lost = -np.log(u) / np.exp(eta + 1.5 * rows.site), rng.exponential(0.6, len(u))
        return {
            "entry": entry,
            "exit": entry + np.minimum(wait, lost) + 1e-4,
            "y": (wait < lost) + 0,
        }
    ends = _ends(case)
    inverse = INVERSE_LINKS[case.link]
    if case.form == "plain":
        return {"y": RESPONSES[case.family](u, inverse(eta), abs(np.ptp(inverse(ends))))}
    successes = stats.binom.ppf(u, TRIALS, inverse(eta))
    return {"s": successes, "f": TRIALS - successes, "y": successes / TRIALS}


def _population(case, rng, n):
    error, rows = ERRORS[case.error], _covariates(case, rng, n)
    x, (intercept, factor) = error.truth(rows, rng), _scale(case)
    columns, slopes = _columns(case, rows, x)
    rows["o"] *= 1.0 if _is_unbounded(case) else 0.6 * factor
    eta = intercept + factor * (columns @ slopes + rows.level) + rows.o
    inside = eta.between(*_limits(case)).groupby(rows.id).transform("all").to_numpy()
    rows, x, eta = rows[inside], x[inside], eta[inside]
    rows = rows.assign(**_response(case, eta.to_numpy(), rows.u.to_numpy(), rng, rows))
    # Another response, from a weaker slope, for one that is recorded with error.
    blurred = eta.to_numpy() - 0.5 * factor * (x[:, 0] - x[:, 0].mean())
    if error.of_response:
        rows["blurred"] = _response(
            case, np.clip(blurred, *_limits(case)), rows.u.to_numpy(), rng, rows
        )["y"]
    truth = factor * slopes
    if case.family != "cox" and case.grouping != "dummies":
        truth = np.r_[intercept, truth]
    return error.record(rows, x, rng, differential=case.method == "augmented"), truth


def _survey(case, rng, n):
    """Units with a high response are three times as likely to be drawn."""
    rows, truth = _population(case, rng, 4 * n)
    level = rows.groupby("id").y.transform("mean")
    chance = np.where(level > level.mean(), 0.9, 0.3)
    kept = rng.random(4 * n)[rows.id] < chance
    return rows.assign(weight=1 / chance)[kept].iloc[:n], truth


@lru_cache(maxsize=8)
def _reliability(case):
    rng = np.random.default_rng(1)
    rows = _covariates(case, rng, 200_000).query("b == 0")
    w = rows.related + rows.own + Error.VARIANCE**0.5 * rows.noise
    weights = rows.weight if case.weights in ("prior", "frequency") else None
    return round(1 - Error.VARIANCE / float(np.cov(w, aweights=weights)), 4)


def draw(case, seed, n):
    rng, error = np.random.default_rng(seed), ERRORS[case.error]
    n = 300 if case.grouping == "dummies" else n
    rows, truth = (_survey if case.weights == "sampling" else _population)(case, rng, n)
    term = error.term.format(r=_reliability(case) if "{r}" in error.term else None)
    response = {
        "trials": "cbind(s, f)",
        "late entry": "Surv(entry, exit, y)",
        **dict.fromkeys(("censored", "strata"), "Surv(exit, y)"),
    }.get(case.form, "y")
    if error.of_response:
        response, term = term, "x"
    formula = f"{response} ~ z + g + {term}{TERMS[case.term][0] if TERMS[case.term] else ''}"
    options = dict(error.options)
    if case.grouping == "dummies":  # g is the same for a subject's rows
        formula, truth = formula.replace("z + g", "C(id) + z"), np.delete(truth, 1)
    if case.offset:
        formula += " + offset(o)"
    if case.form == "strata":
        formula += " + strata(site)"
    if case.weights != "none":
        options |= {"weights": "weight", "weight_type": case.weights}
    if _is_clustered(case):
        options["cluster"] = "id"
    if case.grouping == "strata":
        options["strata"] = "g"
    elif case.grouping == "one reading":
        options["corr"] = "exchangeable"
    elif case.grouping == "fixed":
        options |= {"corr": 0.5 + 0.5 * np.eye(VISITS), "time": "visit"}
    elif case.grouping not in ("none", "dummies", "cluster"):
        options |= {"corr": case.grouping, "time": "visit"}
    if case.by:
        options["by"] = "b"
    if error.elsewhere:
        options["validation"] = _population(case._replace(by=False), rng, max(n // 4, 100))[0]
        rows = rows.drop(columns="true")
    return Study(formula, rows, options, truth)
