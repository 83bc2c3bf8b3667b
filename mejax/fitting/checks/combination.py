"""Whether a method is biased by estimating, from the same rows, how to combine its fits.

Such a method takes from β its regression on δ, which estimates zero. A row that moves δ moves the
slopes of that regression too, and to first order the product of the two moves has the mean

    -Σ e h,    h = d' Var(δ)⁻¹ D.

The sum is over the rows. Here e is a row's influence on the final estimate, d is its influence on
δ, and D is that of its whole cluster. In standard errors, this bias grows with the number of
coefficients and the skewness of the scores, and falls with the root of the number of checked rows.

It is not all the bias of order 1/n, so it is warned of and not subtracted. The rest, like that of
any ordinary fit, depends on the curvature of the equations, and costs several fits to find.
"""

import numpy as np

from ..._doubts import MATTERS, Doubt
from ..._errors import FitError, InputError
from ...engine import BatchRunner, Fitted, invert
from ...methods.method import Method
from ...parallel.blas import one_blas_thread
from ...rows import Rows
from ..regression import Regression


def doubt_combination(regression: Regression, runner: BatchRunner) -> list[Doubt]:
    """Doubt a combination whose slopes rest on too few rows. A fit that fails gets no doubt."""
    method = regression.method
    if method.precision_of_controls is None:
        return []
    try:
        regression.outcome.solve_ordinary(regression, runner)  # which may need a second start
    except (InputError, FitError):
        return []
    fitted = runner.fit(regression.stage)
    if not fitted.solution.converged[0]:
        return []
    with one_blas_thread():  # waking its threads costs more than these narrow products do
        bias = _estimated_bias(method, fitted, regression.rows)
    if not bias > MATTERS:
        return []
    message = (
        f"The checked rows say too little for so many coefficients, so method '{method.name}' is "
        f"biased, perhaps by {bias:.1f} standard errors in a coefficient or a prediction. Check "
        "more rows, or fit fewer coefficients."
    )
    return [Doubt("biased_combination", message)]


def _estimated_bias(method: Method, fitted: Fitted, rows: Rows) -> float:
    """Return the size of -Σ e h, in standard errors."""
    assert method.precision_of_controls is not None
    solution = fitted.solution
    copies = rows.copies[:, None]
    scores = np.asarray(fitted.backend.values(solution.last))[0] / copies
    influence = -scores @ np.asarray(invert(solution.jacobian)[0])[0].T
    cov = influence.T @ (copies * influence)
    on_estimates = influence @ method.combination(cov, fitted.positions).T
    weighted = influence @ method.precision_of_controls(cov, fitted.positions)
    leverages = np.einsum("ij,ij->i", weighted, _of_whole_unit(influence, rows))
    return _in_standard_errors(-on_estimates * leverages[:, None], on_estimates, rows)


def _of_whole_unit(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Return for each row the total of the values in its independent unit."""
    if rows.units is None:
        return values
    unit = np.asarray(rows.units.of_row)
    totals = [np.bincount(unit, column) for column in values.T * rows.copies]
    return np.column_stack(totals)[unit]


def _in_standard_errors(parts: np.ndarray, influence: np.ndarray, rows: Rows) -> float:
    """Return the largest bias of any combination of the coefficients, in its standard errors.

    `parts` holds each row's part of the bias, and `influence` its influence on the coefficients.
    Unlike the bias of one coefficient, this does not depend on origins or reference levels.
    """
    # A few clusters give a singular covariance, so they only scale that of independent rows.
    precision = np.linalg.pinv(influence.T @ (rows.copies[:, None] * influence), hermitian=True)
    design_effect = np.trace(precision @ rows.cov_of_total(influence)) / len(precision)
    if not design_effect > 0:
        return 0.0
    bias = rows.copies @ parts
    by_chance = np.trace(precision @ rows.cov_of_total(parts))
    square = (bias @ precision @ bias - by_chance) / design_effect
    return float(np.sqrt(max(square, 0.0)))
