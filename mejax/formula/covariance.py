"""The covariance of the coefficients, by `cov_type`, in the solver's coordinates."""

from functools import partial
from typing import Any

import jax
import numpy as np

from .._errors import InputError, one_of, warn
from .._jax import Tree
from ..engine import host
from ..engine.estimator import Fitted
from ..scores import gee, stacks
from ..scores.model import Model
from ..tracing import run_compiled
from .regression import Regression

TYPES = ("model", "HC0", "HC1", "HC3", "cluster", "mancl_derouen")
_ALIASES = {
    "robust": "HC0",
    "sandwich": "HC0",
    "nonrobust": "model",
    "naive": "model",
    "bias_reduced": "mancl_derouen",
}
FEW_CLUSTERS = 10


def choose_type(regression: Regression, corrected: bool) -> str:
    clustered, given = regression.inputs.cluster is not None, regression.options.cov_type
    if given is None:
        return "cluster" if clustered else "HC0" if regression.inputs.noisy else "model"
    spellings = {name.lower(): name for name in TYPES} | _ALIASES
    kind = one_of("cov_type", spellings.get(str(given).lower().replace("-", "_"), given), TYPES)
    kind = {"HC0": "cluster", "HC3": "mancl_derouen"}.get(kind, kind) if clustered else kind
    if kind in ("cluster", "mancl_derouen") and not clustered:
        raise InputError(f"cov_type='{given}' needs cluster=.")
    if corrected and kind not in ("HC0", "HC1", "cluster"):
        raise InputError(
            f"cov_type='{given}' does not suit a corrected fit, whose covariance is the sandwich. "
            "Use 'HC0' or 'HC1'."
        )
    return kind


def sandwich(regression: Regression, fitted: Fitted, kind: str) -> np.ndarray:
    """Of the block "beta" in each member, for "HC0", "HC1" and "cluster"."""
    solution, cluster, n = fitted.solution, regression.inputs.cluster, regression.inputs.n
    block = fitted.psi.layout.positions()["beta"]
    factor = n / (n - len(block)) if n > len(block) else np.nan
    if cluster is not None:
        assert fitted.problem is not None
        meat = host.cluster_meat(fitted.problem, solution.last, cluster[None])
        solution, count = host.with_meat(solution, meat), cluster.max() + 1
        factor *= (n - 1) / n * count / (count - 1)
        if count < max(FEW_CLUSTERS, len(block) + 1):
            warn(
                f"With {count} clusters the sandwich understates the standard errors. For a fit "
                "without me(), try cov_type='mancl_derouen'."
            )
    return solution.cov[:, block[:, None], block] * (factor if kind == "HC1" else 1.0)


def _working(model: Model, method: str, regular: Any) -> Any:
    def parts(params: Tree, table: Tree, known: Tree) -> Any:
        known = known | {"regular": regular}
        rows = stacks.gee_rows(model, method, params, params["beta"], table, known)
        inverse = gee.working(model.corr, rows, table, known)
        return inverse.raw, inverse.alpha, jax.vmap(inverse.solve, 1, 1)(rows.d)

    return partial(run_compiled, parts)


def working_parts(regression: Regression, fitted: Fitted, method: str) -> tuple[Any, np.ndarray]:
    """The working correlation's parameter, and R⁻¹ D."""
    params = jax.tree.map(lambda x: x[0], fitted.last)
    compute = _working(
        regression.model, "rc" if method == "rc" else "naive", regression.known.get("regular")
    )
    raw, alpha, solved = map(np.asarray, compute(params, regression.record, regression.known))
    if not np.allclose(raw, alpha):
        warn(
            "The estimated working correlation was not positive definite, so it was moved into "
            "range. The sandwich standard errors remain valid."
        )
    return alpha if alpha.ndim else float(alpha), solved


def leverage_corrected(
    regression: Regression, fitted: Fitted, d: np.ndarray, solved: np.ndarray
) -> np.ndarray:
    """HC3, or Mancl and DeRouen (2001) for clusters: each score as if its rows were left out."""
    assert fitted.problem is not None
    information, cluster = -fitted.solution.jacobian[0], regression.inputs.cluster
    scores, inverse = fitted.problem.values(fitted.solution.last)[0].T, np.linalg.inv(information)
    if cluster is None:
        rest = 1 - ((d @ inverse) * d).sum(axis=1, keepdims=True)
        moves = scores @ inverse / np.where(rest > 1e-9, rest, np.nan)
    else:
        order = np.argsort(cluster, kind="stable")
        moves = np.full((cluster.max() + 1, len(inverse)), np.nan)
        for i, rows in enumerate(np.split(order, np.flatnonzero(np.diff(cluster[order])) + 1)):
            rest = np.eye(len(inverse)) - inverse @ d[rows].T @ solved[rows]
            if np.linalg.cond(rest) < 1e9:
                moves[i] = np.linalg.solve(rest, inverse @ scores[rows].sum(axis=0))
    if np.isnan(moves).any():
        raise InputError(
            "A coefficient rests on one row or cluster alone (its leverage is 1), so this cov_type "
            "is undefined. Use 'HC0'."
        )
    return moves.T @ moves
