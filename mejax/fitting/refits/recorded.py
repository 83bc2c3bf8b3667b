"""The refit that predicts a noisy response's true value from noisy covariates."""

from dataclasses import replace

import numpy as np

from ... import methods
from ..regression import model_of
from ..solve import solve
from ..solved import Solved


def with_covariates_as_recorded(solved: Solved) -> Solved:
    """Refit with the response corrected as before, and the covariates taken as they are."""
    regression = solved.regression
    inputs = regression.inputs.with_exact_covariates()
    options = replace(regression.options, error_cov=None, components=None)
    if options.method not in methods.suitable(model_of(inputs, options)):
        options = replace(options, method=None)
    refitted = solve(inputs, options)
    # Its table was the first fit's rows, which that fit had already sorted or repeated.
    positions = np.arange(refitted.regression.inputs.n)[refitted.regression.restore]
    laid_out = replace(refitted.regression, restore=positions[regression.restore])
    return replace(refitted, regression=laid_out)
