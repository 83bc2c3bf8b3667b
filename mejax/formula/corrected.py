"""A fit corrected for measurement error."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FitError, warn
from ..engine.estimator import Fitted, Staged
from ..scores import simex
from ..scores.methods import METHODS
from .linear import LinearFit
from .regression import Regression
from .sensitivity import Sensitivity, sensitivity
from .signal import LOW_RELIABILITY, smallest_ratio


class CorrectedFit(LinearFit):
    def __init__(
        self,
        regression: Regression,
        estimator: Staged,
        fitted: Fitted,
        method: str,
        cov_type: str,
        naive: LinearFit,
    ) -> None:
        super().__init__(regression, estimator, fitted, method, cov_type)
        self._naive, self.errors, degree = naive, naive.errors, max(regression.model.degrees)
        if not self.errors["error_var"].any() and "truth" not in regression.model.kinds:
            self.params = naive.params.copy()  # the same root, which differs by rounding alone
        if method == "cs" and degree > 1:
            block = fitted.psi.layout.positions()["beta"]
            ratio = smallest_ratio(
                -fitted.solution.jacobian[0][np.ix_(block, block)],
                -naive._fitted.solution.jacobian[0],
            )
            facts = (
                f"the reliability is {self.errors['reliability'].min():.3f} and the degree "
                f"{degree}. Lower the degree, or use method='qs'."
            )
            if ratio <= 0:
                raise FitError(f"The corrected moment matrix is not positive definite: {facts}")
            if ratio < LOW_RELIABILITY ** (degree / 2) / 3:
                warn(
                    "The corrected moment matrix is barely positive definite, so the fit is "
                    f"unstable: {facts}"
                )

    @property
    def naive(self) -> LinearFit:
        return self._naive

    @cached_property
    def _simex_path(self) -> pd.DataFrame:
        """The coefficients at each λ."""
        return pd.DataFrame(
            self._fitted.last["fits"][0] @ self._regression.basis.to_user.T,
            simex.LAMBDAS,
            self.params.index,
        )

    def sensitivity(
        self,
        term: str | None = None,
        *,
        var: Any = None,
        sd: Any = None,
        reliability: Any = None,
        alpha: float = 0.05,
    ) -> Sensitivity:
        return sensitivity(
            self._regression,
            self.method,
            self.cov_type,
            self.errors,
            term,
            {"var": var, "sd": sd, "reliability": reliability},
            alpha,
        )

    def _description(self) -> tuple[list[str], list[str]]:
        method = METHODS[self.method]
        line = (
            f"Method: {method.title} ({self.method}). It assumes {method.assumes}. "
            "The errors must be independent of all else."
        )
        notes = []
        if self.method == "simex":
            notes.append("SIMEX is approximate: its quadratic extrapolation leaves some bias.")
        if self.method == "rc" and not self._family.is_("gaussian"):
            notes.append("Regression calibration is approximate outside the linear model.")
        return [self._model_line(), line], notes

    def _plots(self) -> tuple[str, ...]:
        kinds = (
            ("curve", "coefficients")
            if max(self._regression.model.degrees) > 1
            else ("coefficients", "curve")
        )
        return ("simex", *kinds) if self.method == "simex" else kinds
