"""The corrected naive estimator for Poisson regression (Wada and Kurosawa, 2025)."""

from ..engine.estimator import Staged
from ..scores import poisson
from .method import Method
from .model import Model
from .stacks import Blocks, merged, ordinary, stack, structural_stages
from .structural import STRUCTURAL
from .view import View


def _score(view: View) -> Blocks:
    model, naive = view.model, view.params["naive"]
    x = model.covariates.prior(view.params.get("covariates"), view.regressors)
    return {
        "naive": model.outcome.pieces(naive, view.recorded, view.at_readings),
        "beta": poisson.corrected_naive(
            view.beta, naive, view.row, x.mean, model.covariates.cgf(x)
        ),
    }


def _start(*stages: Blocks) -> Blocks:
    return merged(*stages, {"naive": stages[0]["beta"]})


def from_naive(model: Model) -> Staged:
    """The naive fit, stacked with the equations that lead from its limit to β."""
    return stack(model, _score, (ordinary(model), *structural_stages(model)), _start)


def _stack(model: Model) -> Staged:
    # Under normal errors the structural score has the same root, and is right if S varies by row.
    return STRUCTURAL.stack(model) if model.normal_errors else from_naive(model)


def _suits(model: Model) -> bool:
    if not (model.is_("poisson") and STRUCTURAL.suits(model) and not model.labels):
        return False
    same_errors = not any(own.varies_by_row for own in model.measurements)
    return model.normal_errors or (same_errors and model.columns.is_plain)


def _caveat(model: Model) -> str:
    if model.normal_errors or not model.related:
        return ""
    return (
        "Method 'cpn' with law= is biased if the mean of a true covariate depends on anything but "
        "the model's columns, such as an offset or a missing intercept. Use method 'cs'."
    )


CORRECTED_NAIVE = Method(
    name="cpn",
    title="corrected naive",
    assumes="normal true covariates given the exact ones",
    suits=_suits,
    stack=_stack,
    caveat=_caveat,
    is_structural=True,
)
