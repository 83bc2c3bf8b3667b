"""The same jobs, written by hand in NumPy and with other packages. Each fits one data set."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, ndtr, ndtri

Data = dict[str, np.ndarray]
BETA, MEAN, VAR = np.array([0.1, 0.1, 0.2, 0.3]), np.array([1, 1.2, 0.5]), 0.5
COV = np.array([[1, 0.2, -0.5], [0.2, 1.1, 0.3], [-0.5, 0.3, 1.2]])
ROOT = np.linalg.cholesky(COV)
QUADRATIC = np.array([1, -0.5, 0.8])


def newton(rows: Callable[[np.ndarray, bool], Any], beta: np.ndarray) -> np.ndarray:
    """Estimate and sandwich errors. `rows` gives (score, information), or at the end each ψ."""
    for _ in range(100):
        score, information = rows(beta, False)
        step = np.linalg.solve(information, score)
        beta = beta + step
        if np.abs(step).max() < 1e-8:
            break
    return np.array([beta, sandwich(information, rows(beta, True))])


def sandwich(information: np.ndarray, psi: np.ndarray) -> np.ndarray:
    bread = np.linalg.inv(information)
    return np.sqrt(np.diag(bread @ (psi @ psi.T) @ bread.T))


def with_ones(columns: np.ndarray) -> np.ndarray:
    """A row for each covariate, the faster layout for NumPy."""
    return np.vstack([np.ones(len(columns)), columns.T])


def draw_counts(rng: np.random.Generator, n: int) -> Data:
    x = MEAN[:, None] + ROOT @ rng.standard_normal((3, n))
    y = rng.poisson(np.exp(BETA[0] + BETA[1:] @ x)).astype(float)
    x[2] += VAR**0.5 * rng.standard_normal(n)
    return {"y": y, "w": x.T}


def numpy_counts(data: Data) -> np.ndarray:
    y, x = data["y"], with_ones(data["w"])
    target = x @ y

    def naive(beta: np.ndarray, each: bool) -> Any:
        rate = np.exp(beta @ x)
        return x * (y - rate) if each else (target - x @ rate, (x * rate) @ x.T)

    def corrected(beta: np.ndarray, each: bool) -> Any:
        rate, shifted = np.exp(beta @ x - VAR * beta[3] ** 2 / 2), x.copy()
        shifted[3] -= VAR * beta[3]
        weighted = shifted * rate
        if each:
            return x * y - weighted
        information = weighted @ shifted.T
        information[3, 3] -= VAR * information[0, 0]
        return target - shifted @ rate, information

    first = newton(naive, np.array([np.log(y.mean()), 0, 0, 0]))
    return np.array([first, newton(corrected, first[0])])


def delicatessen_counts(data: Data) -> np.ndarray:
    from delicatessen import MEstimator

    y, x = data["y"], with_ones(data["w"])

    def corrected(theta: np.ndarray) -> np.ndarray:
        beta = np.asarray(theta)
        rate = np.exp(beta @ x - VAR * beta[3] ** 2 / 2)
        psi = x * (y - rate)
        psi[3] += rate * VAR * beta[3]
        return psi

    start, results = [np.log(y.mean()), 0, 0, 0], []
    for psi in (lambda theta: x * (y - np.exp(np.asarray(theta) @ x)), corrected):
        fit = MEstimator(psi, init=start)
        fit.estimate(tolerance=1e-8)
        start = fit.theta
        results.append([fit.theta, np.sqrt(np.diag(fit.variance))])
    return np.array(results)


def logistic_truth(p: int) -> np.ndarray:
    return np.linspace(-1, 1, p) / np.sqrt(p / 2)


def draw_binary(rng: np.random.Generator, n: int, p: int) -> Data:
    x, beta = rng.standard_normal((p - 1, n)), logistic_truth(p)
    return {"y": (rng.random(n) < expit(beta[0] + beta[1:] @ x)).astype(float), "x": x.T}


def numpy_binary(data: Data) -> np.ndarray:
    y, x = data["y"], with_ones(data["x"])

    def rows(beta: np.ndarray, each: bool) -> Any:
        mu = 1 / (1 + np.exp(-(beta @ x)))
        return x * (y - mu) if each else (x @ (y - mu), (x * (mu * (1 - mu))) @ x.T)

    return newton(rows, np.zeros(len(x)))[None]


def draw_quadratic(rng: np.random.Generator, n: int) -> Data:
    z = rng.standard_normal((3, n))
    x = 0.7 + 1.2**0.5 * z[0]
    return {
        "y": QUADRATIC[0] + x * (QUADRATIC[1] + QUADRATIC[2] * x) + 0.5**0.5 * z[1],
        "w": x + 0.3**0.5 * z[2],
    }


def numpy_quadratic(data: Data, var: float = 0.3) -> np.ndarray:
    """CS, SS and QS. The standard errors of the last two allow for estimating the law of X."""
    y, w, n = data["y"], data["w"], len(data["y"])
    t = [np.ones(n), w]
    for r in range(1, 4):
        t.append(w * t[r] - r * var * t[r - 1])
    hankel = np.array(t)[np.add.outer(range(3), range(3))]
    information = hankel.sum(axis=2)
    beta = np.linalg.solve(information, hankel[0] @ y)
    results = [[beta, sandwich(information, hankel[0] * y - np.tensordot(beta, hankel, 1))]]

    deviation, total = w - w.mean(), w.var()
    c, tau2 = w - var / total * deviation, var - var**2 / total
    mu, moments = np.array([t[0], c, c * c + tau2]), np.array([deviation, deviation**2 - total])
    dc = np.array([np.full(n, var / total), var / total**2 * deviation])
    dtau2 = np.array([[0], [var**2 / total**2]])

    def stacked(beta: np.ndarray, weight: Any) -> list[np.ndarray]:
        weighted = mu * weight
        by_nuisance = weighted @ ((beta[1] + 2 * beta[2] * c) * dc + beta[2] * dtau2).T / n
        return [beta, sandwich(weighted @ mu.T, weighted * (y - beta @ mu) - by_nuisance @ moments)]

    beta = np.linalg.solve(mu @ mu.T, mu @ y)
    results.append(stacked(beta, 1.0))
    for _ in range(100):
        spread = tau2 * (beta[1] + 2 * beta[2] * c) ** 2 + 2 * (beta[2] * tau2) ** 2
        weight = 1 / (max(np.mean((y - beta @ mu) ** 2 - spread), 0) + spread)
        old, beta = beta, np.linalg.solve((mu * weight) @ mu.T, mu @ (weight * y))
        if np.abs(beta - old).max() < 1e-8:
            break
    return np.array([*results, stacked(beta, weight)])


GAMMA_BETA, SHAPE = np.array([0.5, 0.3, -0.2, 0.1]), 4


def draw_sizes(rng: np.random.Generator, n: int) -> Data:
    x = rng.standard_normal((3, n))
    mean = np.exp(GAMMA_BETA[0] + GAMMA_BETA[1:] @ x)
    return {"y": mean * rng.gamma(SHAPE, 1 / SHAPE, n), "x": x.T}


def draw_by_samplers(rng: np.random.Generator, n: int) -> Data:
    """The same response, on covariates that are beta, t and truncated normal."""
    truncated = ndtri(rng.uniform(ndtr(-1), ndtr(2), n))
    x = np.array([rng.beta(2, 3, n), rng.standard_t(8, n), truncated])
    mean = np.exp(GAMMA_BETA[0] + GAMMA_BETA[1:] @ x)
    return {"y": mean * rng.gamma(SHAPE, 1 / SHAPE, n), "x": x.T}


def numpy_sizes(data: Data) -> np.ndarray:
    """A gamma regression with a log link."""
    y, x = data["y"], with_ones(data["x"])

    def rows(beta: np.ndarray, each: bool) -> Any:
        ratio = y * np.exp(-(beta @ x))
        return x * (ratio - 1) if each else (x @ (ratio - 1), (x * ratio) @ x.T)

    return newton(rows, np.zeros(len(x)))[None]
