"""Lay out clusters and times for a GEE."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, one_of
from .._jax import numbers
from ..formula.inputs import Inputs
from ..laws._standard import check_covariance
from ..scores.correlations import Times, Visit
from ..scores.gee import Gee

MAX_VISITS = 60


def structure(corr: Any) -> str:
    if corr is None or isinstance(corr, str):
        return one_of(
            "corr", corr or "independence", ("independence", "exchangeable", "ar1", "unstructured")
        )
    return "fixed"


def sorted_rows(inputs: Inputs, corr: str) -> np.ndarray:
    """The order by cluster and time. The table's order is never taken for the order of visits."""
    assert inputs.cluster is not None
    if corr == "exchangeable":
        return np.argsort(inputs.cluster, kind="stable")
    if inputs.time is None:
        raise InputError(
            f"corr='{corr}' needs time=, the column that places each row within its cluster."
        )
    if inputs.time.dtype.kind != "f" and corr != "unstructured":
        raise InputError(
            f"corr='{corr}' needs times in a known order: numbers, dates or an ordered categorical."
        )
    visit = pd.factorize(inputs.time, sort=True)[0]
    order = np.lexsort((visit, inputs.cluster))
    repeats = (np.diff(inputs.cluster[order]) == 0) & (np.diff(visit[order]) == 0)
    if repeats.any():
        i = np.argmax(repeats)
        a, b = inputs.index[order[i : i + 2]]
        raise InputError(
            f"Rows {a} and {b} have duplicate times ({inputs.time[order[i]]}) in one cluster, "
            f"which corr='{corr}' cannot place."
        )
    return order


def shared_readings(inputs: Inputs) -> tuple[bool, ...]:
    """For each me() covariate, whether every cluster has one reading for all its rows."""
    assert inputs.cluster is not None
    firsts = np.unique(inputs.cluster, return_index=True)[1][inputs.cluster]
    return tuple(bool((term.mean == term.mean[firsts]).all()) for term in inputs.continuous)


def _with_gaps(gee: Gee, place: Visit, time: np.ndarray) -> tuple[Gee, Visit]:
    within = np.r_[False, np.diff(place.cluster) == 0]
    gap = np.where(within, np.diff(time, prepend=0.0), 0.0)
    if not within.any():
        return gee, place._replace(paired=np.zeros(len(gap)))
    steps = gap / gap[within].min()
    whole = np.allclose(steps, steps.round(), rtol=0, atol=1e-6)
    if whole and (steps[within] < 1.5).mean() >= 0.1:
        return gee, place._replace(gap=steps.round(), paired=(steps.round() == 1) + 0.0)
    place = place._replace(gap=gap / np.median(gap[within]), paired=within + 0.0)
    return replace(gee, times=Times(regular=False)), place


def _with_visits(gee: Gee, place: Visit, time: Any, given: Any) -> tuple[Gee, Visit]:
    visit, times = pd.factorize(time, sort=True)
    if len(times) > MAX_VISITS:
        raise InputError(
            f"There are {len(times)} distinct times, and corr='{gee.corr}' takes up to "
            f"{MAX_VISITS}. Use 'ar1' or 'exchangeable'."
        )
    seen = np.zeros((place.cluster.max() + 1, len(times)))
    seen[place.cluster, visit] = 1
    pattern = np.unique(seen, axis=0, return_inverse=True)[1][place.cluster]
    matrix = _fixed_matrix(given, len(times)) if gee.corr == "fixed" else None
    gee = replace(gee, times=Times(visits=len(times), matrix=matrix))
    return gee, place._replace(visit=visit, pattern=pattern)


def _fixed_matrix(given: Any, size: int) -> np.ndarray:
    matrix = numbers("corr", given, (2,))
    check_covariance("corr", matrix)
    is_correlation = np.allclose(np.diag(matrix), 1) and np.linalg.eigvalsh(matrix)[0] >= 1e-10
    if len(matrix) != size or not is_correlation:
        raise InputError(
            "corr must be a positive definite matrix with ones on its diagonal and a row for each "
            f"of the {size} times."
        )
    return matrix


def layout(inputs: Inputs, gee: Gee, given: Any) -> tuple[Gee, Visit]:
    """The outcome with what it needs to know of the times, and each sorted row's place."""
    cluster, ones = inputs.cluster, np.ones(inputs.n)
    assert cluster is not None
    sizes, parameters = np.bincount(cluster), len(inputs.recipe.names)
    prior = ones if inputs.prior is None else inputs.prior
    place = Visit(cluster=cluster, size=sizes[cluster].astype(float), prior=prior, copies=ones)
    sampling = prior if inputs.response.trials is None else prior / inputs.response.trials
    if inputs.survey and (abs(np.diff(np.log(sampling)))[np.diff(cluster) == 0] > 1e-9).any():
        raise InputError(
            f"With corr='{gee.corr}', sampling weights must be the same for all the rows of a "
            "cluster. Leave corr= out."
        )
    pairs = (sizes * (sizes - 1)).sum() / 2
    if gee.corr == "ar1":
        assert inputs.time is not None
        gee, place = _with_gaps(gee, place, inputs.time.to_numpy())
        pairs = place.paired.sum()
    if gee.corr != "fixed" and pairs <= parameters:
        raise InputError(
            f"The clusters hold {pairs:.0f} usable pairs of rows, too few to estimate a "
            f"correlation beside {parameters} coefficients. Use corr='independence'."
        )
    if gee.corr in ("unstructured", "fixed"):
        return _with_visits(gee, place, inputs.time, given)
    return gee, place
