"""How the estimates depend on the assumed error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._errors import InputError, listed, one_of, warn
from .._jax import Tree, numbers, require
from .._text import text_table
from ..engine.equations import Coupled
from ..engine.estimator import Fitted, HostRunner, Staged
from ..engine.newton import Status
from ..engine.result import standard_errors
from ..engine.stepping import invert
from ..laws import Laplace, Normal
from ..scores import methods
from . import covariance
from .noisy import Noisy, checked_reliability
from .regression import Regression
from .result import wald_columns
from .signal import batch_signal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_VALUES = 2000


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """What `Fit.sensitivity` returns.

    Attributes:
        term: The noisy covariate whose error was varied.
        varied: "error_var" or "reliability".
        fitted_at: The value of that in the original fit.
    """

    term: str
    varied: str
    fitted_at: float
    _table: pd.DataFrame

    def table(self) -> pd.DataFrame:
        """A row for each assumed value and coefficient.

        The columns are error_var, reliability, term, estimate, se, lower, upper, derivative (of the
        estimate in the error variance) and status. Where the correction breaks down, the status
        says why and the numbers are NaN.
        """
        return self._table.copy()

    def plot(self) -> Figure:
        """The noisy covariate's coefficients, with their band, against the assumed value."""
        from ..plots._fits import plot_sensitivity

        return plot_sensitivity(self)

    def _own(self) -> pd.DataFrame:
        names = self._table["term"]
        return self._table[(names == self.term) | names.str.startswith(f"{self.term}^")]

    def __repr__(self) -> str:
        return f"Sensitivity to the error of {self.term}\n{text_table(self._own())}"


def _assumed(term: Noisy, by_reliability: bool, value: float) -> Noisy:
    """The term with an assumed error, in a form whose numbers are linear in the value."""
    if by_reliability:
        return replace(term, kind="reliability", law=None, reliability=value)
    if term.kind == "replicates":
        return replace(term, kind="row", column=1 / term.count)
    if term.kind == "row" and term.column is not None and term.column.any():
        return replace(term, column=term.column / term.column.mean())
    if isinstance(term.law, Laplace):
        return replace(term, law=Laplace(var=value))
    return replace(
        term, kind="law", law=Normal(mean=term.law._mean()[0] if term.law else 0.0, var=value)
    )


@lru_cache(maxsize=64)
def _nudged(stage: Staged) -> Staged:
    """The stack with one more parameter, held at zero, that moves the assumed value."""
    inner = stage.psi.function if isinstance(stage.psi, Coupled) else stage.psi

    def psi(params: Tree, record: Tree, known: Tree, direction: Tree) -> Tree:
        moved = jax.tree.map(
            lambda x, d: x + params["nudge"] * d, {k: known[k] for k in direction}, direction
        )
        return {
            "nudge": params["nudge"] * jnp.ones_like(record["y"]),
            "stack": inner(params["stack"], record, known | moved),
        }

    return Staged(Coupled(psi) if isinstance(stage.psi, Coupled) else psi, None)


def _derivatives(
    runner: HostRunner, stage: Staged, fitted: Fitted, known: Tree, direction: Tree
) -> np.ndarray:
    """dβ/d(assumed value) by the implicit function theorem, from one more pass over the rows."""
    start = {"nudge": np.zeros(len(fitted.solution.last)), "stack": fitted.last}
    sums, layout = runner.sums(_nudged(stage).psi, start, (known, direction))
    inverse = invert(sums.jacobian[:, 1:, 1:])[0]
    return -(inverse @ sums.jacobian[:, 1:, :1])[:, layout.positions()["stack"]["beta"] - 1, 0]


def sensitivity(
    regression: Regression,
    method: str,
    cov_type: str,
    errors: pd.DataFrame,
    name: str | None,
    given: dict[str, Any],
    alpha: float,
) -> Sensitivity:
    terms = regression.inputs.noisy
    names = [term.name for term in terms]
    if name is None and len(terms) > 1:
        raise InputError(f"Say which term's error to vary: {listed(names)}.")
    a = names.index(one_of("noisy term", name or names[0], names))
    term, given = terms[a], {kind: value for kind, value in given.items() if value is not None}
    if len(given) > 1:
        raise InputError("Give one of var=, sd= and reliability=.")
    if term.kind == "truth" or regression.options.error_cov is not None:
        raise InputError(
            "sensitivity() varies one independent error, so it takes neither truth= nor error_cov=."
        )
    if term.law is not None and not (term.law._is_normal() or isinstance(term.law, Laplace)):
        warn(f"sensitivity() takes the error of {term.name} as normal.")
    total = float(np.cov(term.mean, aweights=regression.weights, bias=True))
    by_reliability, own = "reliability" in given, errors.iloc[a]
    share = np.average(
        1 / term.count, weights=regression.weights
    )  # of one reading's variance, in the mean reading
    room = (
        total
        if own["error_var"] == 0
        else own["error_var"] / (1 - own["reliability_given_covariates"])
    )
    kind, values = next(iter(given.items()), ("var", np.linspace(0, 0.9 * room / share, 19)))
    values = np.atleast_1d(numbers(kind, values, (0, 1)))
    require(values, lambda v: v >= 0, f"{kind} must be zero or more")
    if len(values) > MAX_VALUES:
        raise InputError(f"sensitivity() takes up to {MAX_VALUES} values.")
    values = (
        checked_reliability(term.name, values)
        if by_reliability
        else values**2
        if kind == "sd"
        else values
    )

    def at(value: float) -> Regression:
        inputs = replace(
            regression.inputs,
            noisy=[*terms[:a], _assumed(term, by_reliability, value), *terms[a + 1 :]],
        )
        result = Regression.of(inputs, replace(regression.options, theta=regression.known["theta"]))
        if inputs.noisy[a].kind == "row":
            result.known["row_scale"][result.model.of_kind("row").index(a)] = value
        return result

    base, keys = at(1.0), ("error", "reliability", "row_scale")
    one, half = ({key: r.known[key] for key in keys} for r in (base, at(0.5)))
    direction = jax.tree.map(lambda x, y: 2 * (np.asarray(x) - y), one, half)
    # The square root in SIMEX's added noise has no derivative at exactly zero.
    used = (
        values
        if method != "simex"
        else np.minimum(values, 1 - 1e-12)
        if by_reliability
        else np.maximum(values, 1e-12 * total)
    )
    moved = jax.tree.map(lambda x, d: (x - d) + np.multiply.outer(used, d), one, direction)
    known, stage = base.known | moved, methods.build(base.model, method)
    runner = HostRunner(base.batch, varying=jax.tree.leaves(moved))
    fitted = runner(stage.given(known))
    good = batch_signal(base, runner, method, fitted, known)
    to_user, status = base.basis.to_user, fitted.solution.status
    with np.errstate(all="ignore"):
        cov = to_user @ covariance.sandwich(base, fitted, cov_type) @ to_user.T
        slope = (
            _derivatives(runner, stage, fitted, known, direction)
            @ to_user.T
            / (-total if by_reliability else 1.0)
        )
    estimate, se, slope = (
        np.where(good[:, None], x, np.nan).ravel()
        for x in (fitted.last["beta"] @ to_user.T, standard_errors(cov), slope)
    )
    variance = (1 - values) * total if by_reliability else values
    words = [
        "converged"
        if ok
        else "no signal left"
        if not code or v * share >= room
        else Status(code).name.lower().replace("_", " ")
        for ok, code, v in zip(good, status, variance, strict=True)
    ]
    p, wald = len(to_user), wald_columns(estimate, se, np.inf, alpha)
    table = pd.DataFrame(
        {
            "error_var": np.repeat(variance, p),
            "reliability": np.repeat(values if by_reliability else 1 - share * values / total, p),
            "term": base.basis.names * len(values),
            **{column: wald[column] for column in ("estimate", "se", "lower", "upper")},
            "derivative": slope,
            "status": np.repeat(words, p),
        }
    )
    fitted_at = own["reliability"] if by_reliability else own["error_var"] / share
    return Sensitivity(
        term.name, "reliability" if by_reliability else "error_var", float(fitted_at), table
    )
