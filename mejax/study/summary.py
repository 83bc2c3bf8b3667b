"""Performance measures with their Monte Carlo errors (Morris, White and Crowther, 2019)."""

import warnings
from contextlib import suppress
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, confidence_level
from .._jax import numbers
from ..designs import Design
from .asymptotics import ACM, acm
from .chunks import Results
from .population import QUADRATURE


def _measures(
    params: np.ndarray, se: np.ndarray, truth: np.ndarray, null: np.ndarray, z: float
) -> dict[str, Any]:
    """Return the columns of the summary, from converged fits of shape (replicates, terms).

    Intervals reach `z` standard errors. The columns that the caller fills hold their places.
    """
    count = len(params)
    error = params - truth
    sd = error.std(axis=0, ddof=1)
    rmse = np.sqrt((error**2).mean(axis=0))
    coverage = np.where(np.isnan(se), np.nan, abs(error) <= z * se).mean(axis=0)
    rejection = np.where(np.isnan(se), np.nan, abs(params - null) > z * se).mean(axis=0)
    squared_deviations = (error - error.mean(axis=0)) ** 2
    return {
        "bias": error.mean(axis=0),
        "bias_mcse": sd / np.sqrt(count),
        "median_bias": np.median(error, axis=0),
        "sd": sd,
        "rmse": rmse,
        "mean_se": se.mean(axis=0),
        "asymptotic_sd": np.nan,
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / count),
        "failed": 0,
        "sd_mcse": squared_deviations.std(axis=0, ddof=1) / (2 * sd * np.sqrt(count)),
        "rmse_mcse": (error**2).std(axis=0, ddof=1) / (2 * rmse * np.sqrt(count)),
        "rejection": rejection,
        "rejection_mcse": np.sqrt(rejection * (1 - rejection) / count),
    }


def summarise(
    design: dict[str, Any], n: int, methods: list[str], results: Results, alpha: float, null: Any
) -> pd.DataFrame:
    """Return the summary of one condition, given its design's entry in the description."""
    z = NormalDist().inv_cdf((1 + confidence_level(alpha)) / 2)
    null = numbers("null", null, (0, 1))
    terms = design["terms"]
    truth = np.array(design["truth"])
    tables = []
    if null.ndim and len(null) != len(terms):
        raise InputError(f"null has {len(null)} values for {len(terms)} terms.")
    for method, params, se, status in zip(methods, *results, strict=True):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all may fail
            measures = _measures(params[status == 0], se[status == 0], truth, null, z)
        labels = {
            "design": design["label"],
            "n": n,
            "method": method,
            "term": terms,
            "truth": truth,
        }
        tables.append(pd.DataFrame(labels | measures | {"failed": int((status > 0).sum())}))
    return pd.concat(tables, ignore_index=True)


def replicates(
    design: dict[str, Any], n: int, methods: list[str], results: Results
) -> pd.DataFrame:
    """Return the estimates of one condition, with a row for each method, replicate and term."""
    method, replicate, term = np.indices(results.params.shape).reshape(3, -1)
    return pd.DataFrame(
        {
            "design": design["label"],
            "n": n,
            "method": pd.array(methods, "str").take(method),
            "replicate": replicate,
            "term": pd.array(design["terms"], "str").take(term),
            "truth": np.take(design["truth"], term),
            "estimate": results.params.ravel(),
            "se": results.se.ravel(),
            "status": results.status[method, replicate],
        }
    )


def _bias_if_defined(result: ACM) -> np.ndarray:
    with suppress(InputError):
        return np.asarray(result.bias)
    return np.full(len(result.limit), np.nan)


def asymptotic_table(designs: dict[Any, Design], methods: list[str], nuisance: str) -> pd.DataFrame:
    """Return the table of `mejax acm`, with a row for each design, method and term.

    Efficiency is left empty for an inconsistent method, whose small variance is no merit.
    """
    tables = []
    for label, design in designs.items():
        results = [acm(design, method, nuisance=nuisance) for method in methods]
        limit = np.array([result.limit for result in results])
        sd = np.array([result.sd for result in results])
        bias = np.where(abs(limit - design.truth) < 1e-9 * sd, 0.0, limit - design.truth)
        margin = np.array([[1e-6 if result.rule == QUADRATURE else 0.01] for result in results])
        is_consistent = (abs(bias) < margin * sd).all(axis=1, keepdims=True)
        least_sd = np.where(is_consistent, sd, np.inf).min(axis=0)
        efficiency = np.where(is_consistent, (least_sd / sd) ** 2, np.nan)
        for i, method in enumerate(methods):
            columns = {
                "design": label,
                "method": method,
                "term": design.terms,
                "truth": design.truth,
                "limit": limit[i],
                "bias": bias[i],
                "asymptotic_sd": sd[i],
                "efficiency": efficiency[i],
                "integration_error": float(results[i].error),
                "n_bias": _bias_if_defined(results[i]),
            }
            tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
