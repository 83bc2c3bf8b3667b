"""A solved stack, as plain data, with the coefficients' covariance."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn
from .._jax import Tree
from ..engine import Fitted, Solution, standard_errors
from . import covariance
from .ordinary import Moments, dispersion
from .regression import Regression
from .signal import first_member


@dataclass(frozen=True, kw_only=True)
class Solved:
    """`beta` and `cov` are in the solver's coordinates."""

    regression: Regression
    solution: Solution
    params: Tree  # its blocks
    combination: np.ndarray  # gives `beta` from all of them
    beta: np.ndarray
    cov: np.ndarray
    block_cov: np.ndarray  # the sandwich of the block "beta", before any combination
    plain_se: np.ndarray  # the user's standard errors by that sandwich, after the combination
    cov_type: str
    backend: str
    working_correlation: Any = None
    naive: "Solved | None" = None
    facts: dict[str, dict[str, Any]] = field(default_factory=dict)  # of each noisy term's error
    confusions: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(cls, regression: Regression, fitted: Fitted) -> "Solved":
        kind, model, params = (
            covariance.choose_type(regression),
            regression.model,
            first_member(fitted),
        )
        positions, plain = fitted.psi.layout.positions(), covariance.sandwich(regression, fitted)[0]
        combination = regression.method.combination(plain, positions)
        beta, is_glm = combination @ fitted.solution.last[0], model.outcome.has_mean
        alpha, solved = (
            covariance.working_parts(regression, fitted) if model.is_correlated else (None, None)
        )
        if kind == "model":
            cov = dispersion(regression, beta) * np.linalg.inv(-fitted.solution.jacobian[0])
        elif kind not in covariance.JACKKNIVES:
            cov = plain * covariance.small_sample_factor(regression, kind)
        elif is_glm and not regression.is_corrected:
            d = Moments.of(regression, beta).whitened(regression.observed, regression.inputs.prior)
            cov = covariance.leverage_corrected(
                regression, fitted, d, d if solved is None else solved
            )
        else:
            cov = covariance.jackknifed(regression, fitted)[0]
        family = regression.options.family
        if family and regression.inputs.nobs == len(beta) and (family.dispersed or kind != "model"):
            warn(
                "The model is saturated: it leaves no residuals from which to estimate standard "
                "errors."
            )
            cov = np.nan * cov
        to_user = regression.basis.to_user @ combination
        return cls(
            regression=regression,
            solution=fitted.solution.of_member(0),
            params=params,
            combination=combination,
            beta=beta,
            cov=combination @ cov @ combination.T,
            block_cov=plain[np.ix_(positions["beta"], positions["beta"])],
            plain_se=standard_errors(to_user @ plain @ to_user.T),
            cov_type=kind,
            backend=fitted.ran_on,
            working_correlation=alpha,
        )

    @property
    def estimates(self) -> np.ndarray:
        return self.regression.basis.to_user @ self.beta

    def for_the_user(self, cov: np.ndarray) -> np.ndarray:
        to_user = self.regression.basis.to_user
        return to_user @ cov @ to_user.T

    @property
    def se(self) -> np.ndarray:
        return standard_errors(self.for_the_user(self.cov))
