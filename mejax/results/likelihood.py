"""Deviances and log-likelihoods, with R's conventions."""

import numpy as np
from scipy.special import gammaln, xlogy

from .._types import Scalar
from ..engine import at_rows
from ..scores.families import Family
from ..scores.glm import Glm


def unit_deviance(family: Family, y: np.ndarray, mu: np.ndarray, theta: Scalar) -> np.ndarray:
    """Return each row's part in the deviance, for responses `y` with means `mu`."""
    match family.law:
        case "gaussian":
            return (y - mu) ** 2
        case "poisson":
            return 2 * (xlogy(y, y) - xlogy(y, mu) - (y - mu))
        case "binomial":
            return 2 * (xlogy(y, y) - xlogy(y, mu) + xlogy(1 - y, 1 - y) - xlogy(1 - y, 1 - mu))
        case "gamma":
            return 2 * ((y - mu) / mu - np.log(y / mu))
        case "inverse_gaussian":
            return (y - mu) ** 2 / (y * mu**2)
        case "negative_binomial":
            return 2 * (
                xlogy(y, y) - xlogy(y, mu) - (y + theta) * np.log1p((y - mu) / (mu + theta))
            )
    # 2 ∫ (y - t) / V(t) dt from μ to y, with t = y + (μ - y) u³ to tame a pole of 1/V at y.
    total = np.zeros(len(y))
    for point, weight in zip(*np.polynomial.legendre.leggauss(48), strict=True):
        u = (point + 1) / 2
        total += 3 * weight * u**5 / at_rows(family.variance, y + (mu - y) * u**3, theta)
    return (y - mu) ** 2 * total


def log_likelihood(
    glm: Glm, y: np.ndarray, mu: np.ndarray, w: np.ndarray, copies: np.ndarray, deviance: float
) -> float:
    """Return the log-likelihood of responses `y` with means `mu` and prior weights `w`.

    An estimated dispersion φ enters as the mean deviance. A quasi family has no likelihood.
    """
    phi = deviance / (copies @ w)
    theta = glm.theta
    n = copies.sum()
    with np.errstate(all="ignore"):
        match glm.family.name:
            case "gaussian":
                return float((copies @ np.log(w) - n * (np.log(2 * np.pi * deviance / n) + 1)) / 2)
            case "poisson":
                each = xlogy(y, mu) - mu - gammaln(y + 1)
            case "binomial":
                ways = gammaln(w + 1) - gammaln(w * y + 1) - gammaln(w - w * y + 1)
                each = xlogy(y, mu) + xlogy(1 - y, 1 - mu) + ways / w
            case "gamma":
                each = (np.log(y / (mu * phi)) - y / mu) / phi - np.log(y) - gammaln(1 / phi)
            case "inverse_gaussian":
                each = -(np.log(2 * np.pi * phi * y**3) + 1) / 2
            case "negative_binomial":
                each = (
                    gammaln(y + theta)
                    - gammaln(theta)
                    - gammaln(y + 1)
                    - theta * np.log1p(mu / theta)
                    + xlogy(y, mu / (mu + theta))
                )
            case _:
                return np.nan
    return float((copies * w) @ each)
