"""Responses with a given linear predictor, for each family and link."""

import numpy as np
from scipy import special, stats

from .options import BINOMIAL_FAMILIES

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
# Where nearly every linear predictor lies, if the mean must be below 1.
RANGES_OF_A_CHANCE = {
    "identity": (0.15, 0.85),
    "log": (-2.5, -0.35),
    "logit": (-4.0, 4.0),
    "probit": (-2.4, 2.4),
    "cloglog": (-3.5, 1.3),
    "inverse": (2.0, 7.0),
    "inverse_square": (4.0, 14.0),
    "sqrt": (0.3, 0.85),
}
RANGES = RANGES_OF_A_CHANCE | {
    "identity": (2.0, 9.0),
    "log": (-1.2, 2.8),
    "inverse": (0.3, 1.0),
    "inverse_square": (0.2, 0.6),
    "sqrt": (1.3, 4.0),
}
COX_RANGE = (-2.5, 2.5)


def predictor_range(case):
    """Return the least and the greatest linear predictor of nearly all rows."""
    if case.family == "cox":
        return COX_RANGE
    return (RANGES_OF_A_CHANCE if case.family in BINOMIAL_FAMILIES else RANGES)[case.link]


def _gamma(mean, variance, rng):
    return rng.gamma(mean**2 / variance, variance / mean)


# Each draws a positive response with the mean `mu`. `unit` is the range of the means.
POSITIVE_RESPONSES = {
    "poisson": lambda mu, unit, rng: rng.poisson(mu),
    "quasipoisson": lambda mu, unit, rng: rng.poisson(_gamma(mu, mu / 2, rng)),
    "negative_binomial": lambda mu, unit, rng: rng.poisson(_gamma(mu, mu**2 / 2, rng)),
    "gamma": lambda mu, unit, rng: _gamma(mu, mu**2 / 12, rng),
    "inverse_gaussian": lambda mu, unit, rng: rng.wald(mu, 30 * unit),
    "custom": lambda mu, unit, rng: _gamma(mu, mu**1.5 * unit**0.5 / 12, rng),
}


def _survival(case, rows, eta, rng):
    count = len(eta)
    entry = rng.uniform(0, 0.5, count) * (case.form == "late entry")
    wait = -special.log_ndtr(rows["luck"]) / np.exp(eta + rows["site"])
    lost = rng.exponential(0.8, count)
    # The small gap keeps each exit after its entry by more than rounding.
    return {"entry": entry, "exit": entry + np.minimum(wait, lost) + 1e-6, "y": 1 * (wait < lost)}


def _binomial(case, rows, chance):
    quantile = special.ndtr(rows["luck"])
    if case.form == "plain" and case.weights != "prior":
        return {"y": 1 * (quantile > 1 - chance)}
    trials = rows["precision"]
    successes = stats.binom.ppf(quantile, trials, chance)
    return {"successes": successes, "failures": trials - successes, "y": successes / trials}


def _is_bounded(case):
    """Whether some linear predictors would give a mean that the family cannot have."""
    if case.link == "identity":
        return case.family != "gaussian"
    if case.link == "log":
        return case.family in BINOMIAL_FAMILIES
    return case.link not in ("logit", "probit", "cloglog")


def draw_response(case, rows, eta, rng):
    """Return the response's columns. `y` is always among them.

    The normal column `luck` and the factor `frailty`, whose mean is 1, correlate the responses of a
    cluster. Neither changes the mean given the covariates.
    """
    if case.family == "cox":
        return _survival(case, rows, eta, rng)
    inverse_link = INVERSE_LINKS[case.link]
    low, high = predictor_range(case)
    if _is_bounded(case):  # this moves about one row in 100,000
        eta = np.clip(eta, low - 0.15 * (high - low), high + 0.15 * (high - low))
    mean = inverse_link(eta)
    if case.family in BINOMIAL_FAMILIES:
        return _binomial(case, rows, mean)
    unit = abs(inverse_link(high) - inverse_link(low))
    if case.family == "gaussian":
        precision = rows["precision"] / 2 if case.weights == "prior" else 1
        return {"y": mean + 0.1 * unit * rows["luck"] / precision**0.5}
    return {"y": POSITIVE_RESPONSES[case.family](mean * rows["frailty"], unit, rng)}
