"""The result of `fit`."""

from __future__ import annotations

import pickle
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .._errors import InputError, listed, unknown
from .._tables import test_result, wald_columns
from .._version import __version__
from ..engine import standard_errors
from ..formula.inputs import Inputs
from .bootstrap import Bootstrap
from .contrasts import read_contrasts
from .sensitivity import Sensitivity
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_THE_NAIVE_FIT = (
    "scale deviance null_deviance pearson_chi2 llf aic fittedvalues leverage resid_response "
    "resid_pearson resid_deviance resid_working"
).split()


class Points(NamedTuple):
    """The data behind a fitted curve."""

    x: np.ndarray
    y: np.ndarray | None
    title: str


class Fit:
    """A fitted model, with statsmodels' names.

    A fit that corrects nothing also has `scale`, `deviance`, `null_deviance`, `pearson_chi2`,
    `llf`, `aic`, `fittedvalues`, `leverage`, `resid_response`, `resid_pearson`, `resid_deviance`
    and `resid_working`. A GEE has `working_correlation`, a negative binomial `theta`, a curve
    `bandwidth` and `curve_bandwidth`, and a map `strength`, `penalty` and `simulated_se`. A
    mixture has `components`, and a fit with checked labels has `confusion`, a table for each term.

    Attributes:
        params: The estimates, as a Series. So too `bse`, `tvalues` and `pvalues`.
        nobs: The number of rows used, or the sum of frequency weights.
        df_resid: That, less the number of coefficients.
        dropped: How many rows were left out, by reason.
        method: The method's name.
        cov_type: The kind of covariance.
        naive: The fit that ignores the measurement error.
        errors: For each noisy term, the size of its error: a variance and reliability, or rates.
    """

    converged = True  # a fit that did not converge raises FitError

    def __init__(
        self,
        inputs: Inputs,
        names: list[str],
        params: np.ndarray,
        cov: np.ndarray,
        method: str,
        cov_type: str,
    ) -> None:
        self._inputs, self._cov, self._df = inputs, cov, float(np.inf)
        self.params = pd.Series(params, names, float, "estimate")
        self.nobs = inputs.nobs
        self.df_resid = inputs.nobs - len(names)
        self.dropped = dict(inputs.dropped)
        self.formula, self.method, self.cov_type = inputs.recipe.text, method, cov_type

    @cached_property
    def errors(self) -> pd.DataFrame:
        return pd.DataFrame(columns=["error_var", "reliability"])

    def __getattr__(self, name: str) -> NoReturn:
        hint = (
            ": the true covariates are unknown, so it is not defined. See fit.naive"
            if name in _OF_THE_NAIVE_FIT
            else ""
        )
        raise AttributeError(f"This fit has no '{name}'{hint}.")

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # a formula may use a lambda, which plain pickle refuses

        return {"version": __version__, "content": cloudpickle.dumps(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] != __version__:
            raise InputError(
                f"This fit was pickled by mejax {state['version']}, and this is {__version__}. Fit "
                "it again. To keep results across versions, save fit.table()."
            )
        vars(self).update(pickle.loads(state["content"]))

    @property
    def naive(self) -> Fit:
        return self

    @property
    def bse(self) -> pd.Series:
        return pd.Series(standard_errors(self._cov), self.params.index, name="se")

    @property
    def tvalues(self) -> pd.Series:
        return self.table()["statistic"]

    @property
    def pvalues(self) -> pd.Series:
        return self.table()["p_value"]

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return pd.DataFrame(self._cov.copy(), self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald limits, in the columns 0 and 1."""
        return self.table(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """A tidy table by term: estimate, se, statistic, p_value, lower and upper."""
        columns = wald_columns(self.params.to_numpy(), self.bse.to_numpy(), self._df, alpha)
        return pd.DataFrame(columns, self.params.index.rename("term"))

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(estimate) with its limits, for a logit link."""
        return self._ratios("logit", "odds_ratio", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(estimate) with its limits, for a log link."""
        return self._ratios("log", "rate_ratio", alpha)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(estimate) with its limits, for a Cox model, beside the naive if it is corrected."""
        self._lacks("hazard_ratios", "a Cox model, with Surv() as the response")

    def survival(self, data: Any = None, times: Any = None) -> pd.DataFrame:
        """A Cox model's survival curves, with a row for each time and a column for each new row.

        Args:
            data: A table of true covariates, as for `predict`. By default they are at their means,
                with a column for each stratum.
            times: By default, those of the events.
        """
        self._lacks("survival", "a Cox model, with Surv() as the response")

    def t_test(self, contrasts: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate and test linear combinations of the coefficients, in the columns of `table`.

        Args:
            contrasts: Such as "read - 2 * math" or "age = 0.1"; several in a list or with commas
                between; or a matrix with a column for each coefficient.
            alpha: One less the intervals' coverage.
        """
        labels, matrix, shifts, nulls = read_contrasts(contrasts, list(self.params.index))
        estimate = matrix @ self.params.to_numpy() + shifts
        se = standard_errors(matrix @ self._cov @ matrix.T)
        columns = wald_columns(estimate, se, self._df, alpha, nulls)
        return pd.DataFrame(columns, pd.Index(labels, name="contrast"))

    def wald_test(self, terms: str | list[str]) -> pd.Series:
        """Test that some coefficients are all zero. A term's name stands for all its columns."""
        names = list(self.params.index)
        recipe = self._inputs.recipe
        by_term = recipe.coefficients_by_term(powers_apart=True) | recipe.coefficients_by_term()
        spelt = {_plain(term): own for term, own in by_term.items()}
        chosen: list[int] = []
        for term in [terms] if isinstance(terms, str) else terms:
            usual = [term] if term in names else spelt.get(_plain(str(term)), [])
            own = by_term.get(term, usual)  # a name that is both a term and a coefficient
            found = [names.index(name) for name in own if name in names]
            if not found:
                raise unknown("term", term, dict.fromkeys([*filter(None, by_term), *names]))
            chosen += [i for i in found if i not in chosen]
        if not chosen:
            raise InputError("wald_test() needs at least one term.")
        z = (self.params / self.bse).to_numpy()[chosen]
        correlation = (self._cov / np.outer(self.bse, self.bse))[np.ix_(chosen, chosen)]
        return test_result(z @ np.linalg.solve(correlation, z), len(chosen), self._df)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates, the method and its assumptions, and the rows used, as text or HTML."""
        table = self.table(alpha).rename_axis(None)
        ends = [f"{100 * tail:g}%" for tail in (alpha / 2, 1 - alpha / 2)]
        table.columns = pd.Index(["estimate", "se", "z" if np.isinf(self._df) else "t", "p", *ends])
        if self.naive is not self:
            table.insert(0, "naive", self.naive.params)
            table.insert(1, "naive se", self.naive.bse)
            table = table.rename(columns={"estimate": "corrected"})
        rows = f"Rows: {self.nobs} used"
        if self.dropped:
            rows += (
                f", {sum(self.dropped.values())} dropped "
                f"({listed((f'{k} {why}' for why, k in self.dropped.items()), 50)})"
            )
        if self._inputs.survey is not None:
            rows += "; {} sampling units in {} strata".format(*self._inputs.survey.left)
            rows = rows.removesuffix(" in 1 strata")
        elif self._inputs.cluster is not None:
            rows += f"; {self._inputs.cluster.max() + 1} clusters"
        errors = self.errors.rename(columns={"error_var": "error variance"}).rename(
            columns=lambda name: name.replace("_", " ")
        )
        heading, notes = self._description()
        return Summary(
            heading=[self.formula, *heading, f"{rows}."],
            tables=[table, errors, *self._more_tables(alpha)],
            notes=[*self._inputs.notes, *notes],
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def predict(
        self,
        data: Any = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        which: str = "mean",
        covariates: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The predicted mean for new rows, or for the rows of the fit.

        Args:
            data: A table. A me() term is read from its readings, or from a column with its name.
            interval: "confidence" for the mean, or "prediction" for a new gaussian response. The
                result is then a frame with estimate, se, lower and upper.
            alpha: One less the interval's coverage.
            which: "mean", or "linear" for the linear predictor. A Cox model's mean is the hazard
                relative to that at the covariates' means.
            covariates: Whether me() terms hold "true" values, as by default in new rows, or "noisy"
                ones like those of the fit, for which the naive model is the right predictor. The
                result says which in its name and in `attrs["covariates"]`.
        """
        raise NotImplementedError

    def plot(self, kind: str | None = None) -> Figure:
        """A figure. The default suits the model; the kinds are "diagnostics", "coefficients",
        "curve", "simex", "maps", and for a Cox model "hazard_ratios" and "survival".
        """
        from ..figures.fits import plot_fit

        return plot_fit(self, kind)

    def compare(self, other: Fit, test: str = "deviance") -> pd.Series:
        """Compare two nested GLMs by a "deviance", "wald" or "score" test."""
        self._lacks("compare", "two fits without me() or a smooth term. Use wald_test")

    def sensitivity(
        self,
        term: str | None = None,
        *,
        var: Any = None,
        sd: Any = None,
        reliability: Any = None,
        sensitivity: Any = None,
        specificity: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        """Refit, as one batch, over assumed sizes of a me() term's error, or a mc() term's rates.

        With repeated readings the variance is that of one reading, and with a variance for each
        row it is their mean. By default it runs from zero to near where the correction breaks down.
        For a mc() term of two levels, every `sensitivity` is paired with every `specificity`.
        """
        self._lacks("sensitivity", "a corrected me() or mc() term, and no smooth term")

    def bootstrap(
        self, reps: int = 2000, *, seed: int = 0, by: str | None = None, workers: int | None = None
    ) -> Bootstrap:
        """Refit, as one batch, on resamples by "row" or "cluster" (the default, if any)."""
        self._lacks("bootstrap", "a model without a smooth term")

    def curve(self, at: Any = None, alpha: float = 0.05, *, by: str | None = None) -> pd.DataFrame:
        """The fitted curve at true values of its covariate, with a pointwise band.

        For s() it is g, and the deconvolved `density` comes too. For a me() term it is the mean
        response, with the other covariates at their means. `by` names a variable that interacts
        with it, and gives a curve for each of its groups.
        """
        self._lacks("curve", "an s() term or a me() term")

    def surface(self, at: Any = None) -> pd.DataFrame:
        """At some sites, the outcome's spatial term (`estimate`) and the smoothed `covariate`, with
        exact covariates at zero.
        """
        self._lacks("surface", "a spatial() term")

    def _lacks(self, name: str, needs: str) -> NoReturn:
        raise InputError(f"{name}() needs {needs}.")

    def _link(self) -> str:
        return "identity"

    def _ratios(self, link: str, name: str, alpha: float) -> pd.DataFrame:
        if self._link() != link:
            raise InputError(
                f"A {name.replace('_', ' ')} needs the {link} link, and this fit has the "
                f"{self._link()} link."
            )
        return self._exponentiated(name, alpha)

    def _exponentiated(self, name: str, alpha: float) -> pd.DataFrame:
        table = self.table(alpha)
        with np.errstate(over="ignore"):
            return (
                np.exp(table[["estimate", "lower", "upper"]])
                .rename(columns={"estimate": name})
                .assign(p_value=table["p_value"])
            )

    def _description(self) -> tuple[list[str], list[str]]:
        """Lines for above and below the summary's table."""
        raise NotImplementedError

    def _more_tables(self, alpha: float) -> list[pd.DataFrame]:
        return []

    def _curve_groups(self) -> str | None:
        """The variable by whose groups a plot draws the curve."""
        return None

    def _plots(self) -> tuple[str, ...]:
        return ("coefficients",)


def _plain(term: str) -> frozenset[str]:
    """A term's factors, in any order and however they are spaced or quoted."""
    return frozenset(term.replace(" ", "").replace("'", '"').replace("`", "").split(":"))
