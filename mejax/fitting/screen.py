"""Mark as failed the members of a batch that converged with no signal left to correct.

`fit` refuses such a table before it starts. A batch cannot, so it looks at each root afterward.
"""

from ..engine import Fitted, Runner, Status, is_negative_definite
from ..measurement.covariates import NormalCovariates
from ..methods.method import Method
from ..methods.model import Model


def screened(runner: Runner, fitted: Fitted, method: Method, model: Model) -> Fitted:
    """Return the fits, of which those with no signal now have the status NO_SIGNAL."""
    solution = fitted.solution
    has_signal = solution.converged
    if method.root_is_maximum:
        has_signal = has_signal & is_negative_definite(solution.jacobian, fitted.positions["beta"])
    if "covariates" in fitted.positions:
        has_signal = has_signal & model.covariates.has_signal(fitted.last["covariates"])
    elif method.signal_stage is not None:
        law = runner.fit(method.signal_stage(model))
        has_signal = has_signal & law.solution.converged
        has_signal = has_signal & NormalCovariates().has_signal(law.last["covariates"])
    return fitted._replace(solution=solution.failing(~has_signal, Status.NO_SIGNAL))
