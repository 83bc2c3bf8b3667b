"""How the estimates depend on the assumed error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import InputError, collected, listed, one_of
from .._jax import numbers, require
from .._tables import wald_columns
from .._text import text_table
from ..engine import Status
from ..fitting.covariance import degrees_of_freedom
from ..fitting.sensitivity import Refits, refit
from ..fitting.solved import Solved
from ..measurement.classical import Reliability
from ..measurement.labels import LEAST_SINGULAR_VALUE, checked_rate, impossible_level, of_rates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_VALUES = 2000
RATES = ("sensitivity", "specificity")


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """What `Fit.sensitivity` returns.

    Attributes:
        term: The noisy term whose error was varied.
        varied: "error_var" or "reliability"; for a label, "sensitivity", "specificity" or "rates"
            for both.
        fitted_at: The value of that in the original fit; for "rates", the pair.
    """

    term: str
    varied: str
    fitted_at: Any
    _table: pd.DataFrame
    _coefficients: list[str]  # those that involve the term

    def table(self) -> pd.DataFrame:
        """A row for each assumed value and coefficient.

        The columns are error_var and reliability, or sensitivity and specificity; term, estimate,
        se, lower and upper; for a me() term the derivative of the estimate in the error variance;
        and status. Where the correction breaks down, the status says why and the numbers are NaN.
        """
        return self._table.copy()

    def plot(self) -> Figure:
        """The term's coefficients against the assumed values, and where their intervals hold 0."""
        from ..figures.sensitivity import plot_sensitivity

        return plot_sensitivity(self)

    def _own(self) -> pd.DataFrame:
        return self._table[self._table["term"].isin(self._coefficients)]

    def __repr__(self) -> str:
        return f"Sensitivity to the error of {self.term}\n{text_table(self._own())}"


def _values(kind: str, given: Any) -> np.ndarray:
    values = np.atleast_1d(numbers(kind, given, (0, 1)))
    require(values, lambda v: v >= 0, f"{kind} must be zero or more")
    return values


def _require_few(count: int) -> None:
    if count > MAX_VALUES:
        raise InputError(f"sensitivity() takes up to {MAX_VALUES} values.")


def _table(
    solved: Solved, assumed: dict[str, np.ndarray], refits: Refits, causes: list[str], alpha: float
) -> pd.DataFrame:
    """`causes` has, for each refit, any reason known beforehand for it to fail."""
    names = solved.regression.basis.names
    failed = np.isnan(refits.estimates).any(axis=1) | np.array(causes, bool)
    words = [
        cause or (status.name.lower().replace("_", " ") if status else "no signal left")
        for cause, status in zip(causes, refits.status, strict=True)
    ]
    estimate, se = (np.where(failed[:, None], np.nan, x).ravel() for x in refits[:2])
    wald = wald_columns(estimate, se, degrees_of_freedom(solved.regression), alpha)
    return pd.DataFrame(
        {
            **{kind: np.repeat(values, len(names)) for kind, values in assumed.items()},
            "term": names * len(failed),
            **{column: wald[column] for column in ("estimate", "se", "lower", "upper")},
            "status": np.repeat(np.where(failed, words, Status.CONVERGED.name.lower()), len(names)),
        }
    )


def _over_sizes(solved: Solved, a: int, given: dict[str, Any], alpha: float) -> tuple[Any, ...]:
    if len(given) > 1:
        raise InputError("Give one of var=, sd= and reliability=.")
    term, weights = solved.regression.inputs.noisy[a], solved.regression.weights
    facts, total = solved.facts[term.name], float(np.cov(term.mean, aweights=weights, bias=True))
    share = np.average(
        1 / term.observed.count, weights=weights
    )  # of a reading's error, in the mean
    lost = 1 - facts.get("reliability_given_covariates", 1.0)
    room = facts["error_var"] / lost if lost else total
    kind, values = next(iter(given.items()), ("var", np.linspace(0, 0.9 * room / share, 19)))
    values = _values(kind, values) ** (2 if kind == "sd" else 1)
    _require_few(len(values))
    # A square root of the variance has no derivative at exactly zero.
    floor = 1e-12 if solved.regression.method_name in ("simex", "qs", "mixture", "rc") else 0.0
    if kind == "reliability":
        Reliability.checked(term.name, values)
        refits = refit(solved, a, {kind: np.minimum(values, 1 - floor)})
        variance, reliability, unit = (1 - values) * total, values, -total
    else:
        refits = refit(solved, a, {"var": np.maximum(values, floor * total)})
        variance, reliability, unit = values, 1 - share * values / total, 1.0
        if (
            a not in solved.regression.model.classical
        ):  # the truth then varies more than the reading
            reliability, room = total / (total + values), np.inf
    gone = (1 - reliability) * total >= room
    causes = [
        "no signal left" if x and np.isnan(row).any() else ""
        for x, row in zip(gone, refits.estimates, strict=True)
    ]
    table = _table(
        solved, {"error_var": variance, "reliability": reliability}, refits, causes, alpha
    )
    assert refits.slopes is not None
    table.insert(len(table.columns) - 1, "derivative", refits.slopes.ravel() / unit)
    if kind == "reliability":
        return kind, float(facts["reliability"]), table
    return "error_var", float(facts["error_var"] / share), table


def _over_rates(solved: Solved, a: int, given: dict[str, Any], alpha: float) -> tuple[Any, ...]:
    term = solved.regression.inputs.noisy[a]
    facts = solved.facts[term.name]
    if RATES[0] not in facts:
        raise InputError(f"sensitivity() varies two rates, so {term.name} must have two levels.")
    if not given:
        given = {kind: np.linspace(max(2 * facts[kind] - 1.05, 0.5), 1, 11) for kind in RATES}
    axes = [checked_rate(k, term.name, _values(k, given.get(k, facts[k]))) for k in RATES]
    _require_few(len(axes[0]) * len(axes[1]))
    grid = [x.ravel() for x in np.meshgrid(*axes, indexing="ij")]
    shares = np.bincount(term.mean.astype(int), solved.regression.weights, 2)

    def cause(sensitivity: float, specificity: float) -> str:
        if sensitivity + specificity - 1 < LEAST_SINGULAR_VALUE:
            return "no better than chance"
        level = impossible_level(of_rates(sensitivity, specificity), shares / shares.sum())
        return "" if level is None else "impossible share"

    assumed = dict(zip(RATES, grid, strict=True))
    table = _table(solved, assumed, refit(solved, a, assumed), list(map(cause, *grid)), alpha)
    if min(map(len, axes)) > 1:
        return "rates", tuple(float(facts[kind]) for kind in RATES), table
    varied = RATES[len(axes[1]) > 1]
    return varied, float(facts[varied]), table


def sensitivity(
    solved: Solved, name: str | None, given: dict[str, Any], alpha: float
) -> Sensitivity:
    inputs = solved.regression.inputs
    given = {kind: value for kind, value in given.items() if value is not None}
    names = [term.name for term in inputs.noisy]
    fitting = [
        t.name
        for t in inputs.noisy
        if given and (t.levels is not None) == (given.keys() <= set(RATES))
    ]
    if name is None and len(names) > 1 and len(fitting) != 1:
        raise InputError(f"Say which term's error to vary: {listed(names)}.")
    a = names.index(one_of("noisy term", name or (fitting or names)[0], names))
    term = inputs.noisy[a]
    is_label = term.levels is not None
    if wrong := [f"{kind}=" for kind in given if (kind in RATES) != is_label]:
        own = "sensitivity= and specificity=" if is_label else "var=, sd= or reliability="
        raise InputError(f"For {term.name}, sensitivity() takes {own}, and not {listed(wrong)}.")
    if not is_label:  # refuse now a kind of error that has no size to vary
        with collected():
            term.measurement.assuming(term.name, term.observed, var=1.0)
    varied, fitted_at, table = (_over_rates if is_label else _over_sizes)(solved, a, given, alpha)
    everything = [x for x in solved.regression.basis.names if x != "Intercept"] or ["Intercept"]
    own_coefficients = inputs.recipe.coefficients_of(term.name) or everything
    return Sensitivity(term.name, varied, fitted_at, table, own_coefficients)
