"""Lay out clusters and times for a GEE."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, one_of
from .._jax import numbers
from ..laws._standard import check_covariance
from .inputs import Inputs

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
    for i in np.flatnonzero((np.diff(inputs.cluster[order]) == 0) & (np.diff(visit[order]) == 0))[
        :1
    ]:
        a, b = inputs.index[order[i : i + 2]]
        raise InputError(
            f"Rows {a} and {b} have duplicate times ({inputs.time[order[i]]}) in one cluster, "
            f"which corr='{corr}' cannot place."
        )
    return order


def layout(
    inputs: Inputs, corr: str, given: Any, parameters: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The table's columns and the known values that `scores.gee` reads, for sorted inputs."""
    cluster = inputs.cluster
    assert cluster is not None
    sizes = np.bincount(cluster)
    table: dict[str, Any] = {"cluster": cluster, "size": sizes[cluster].astype(float)}
    known: dict[str, Any] = {}
    pairs = (sizes * (sizes - 1)).sum() / 2
    if corr == "ar1":
        assert inputs.time is not None
        within = np.r_[False, np.diff(cluster) == 0]
        gap = np.where(within, np.diff(inputs.time.to_numpy(), prepend=0.0), 0.0)
        if within.any():
            steps = gap / gap[within].min()
            known["regular"] = bool(
                np.allclose(steps, steps.round(), rtol=0, atol=1e-6)
                and (steps[within] < 1.5).mean() >= 0.1
            )
            table["gap"] = steps.round() if known["regular"] else gap / np.median(gap[within])
            table["paired"] = (table["gap"] == 1 if known["regular"] else within).astype(float)
            pairs = table["paired"].sum()
    if corr != "fixed" and pairs <= parameters:
        raise InputError(
            f"The clusters hold {pairs:.0f} usable pairs of rows, too few to estimate a "
            f"correlation beside {parameters} "
            "coefficients. Use corr='independence'."
        )
    if corr in ("unstructured", "fixed"):
        table["visit"], times = pd.factorize(inputs.time, sort=True)
        if len(times) > MAX_VISITS:
            raise InputError(
                f"There are {len(times)} distinct times, and corr='{corr}' takes up to "
                f"{MAX_VISITS}. Use 'ar1' or 'exchangeable'."
            )
        seen = np.zeros((len(sizes), len(times)))
        seen[cluster, table["visit"]] = 1
        known["patterns"], known["pattern"] = np.unique(seen, axis=0, return_inverse=True)
    if corr == "fixed":
        matrix = known["corr"] = numbers("corr", given, (2,))
        check_covariance("corr", matrix)
        if (
            len(matrix) != len(times)
            or not np.allclose(np.diag(matrix), 1)
            or np.linalg.eigvalsh(matrix)[0] < 1e-10
        ):
            raise InputError(
                "corr must be a positive definite matrix with ones on its diagonal and a row for "
                f"each of the {len(times)} times."
            )
    return table, known
