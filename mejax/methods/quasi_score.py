"""The quasi-score (y - m)/v ∂m/∂β, with the mean m and variance v of y given the readings."""

from dataclasses import replace

import jax

from .._jax import Array
from ..engine.estimator import Staged
from ..measurement import Offer
from ..scores import poisson, polynomial, quadrature
from ..scores.glm import Glm, moments
from .calibration import has_posterior
from .method import Method
from .model import Model
from .stacks import (
    Blocks,
    fisher_score,
    ordinary,
    stack,
    structural_stages,
)
from .structural import STRUCTURAL, depends_on_normality, has_closed_form
from .view import View, weighted_sum


def _counts(view: View) -> Blocks:
    return {
        "beta": view.structural(lambda own: poisson.quasi_score(own.beta, own.row, own.posterior))
    }


def _powers(view: View) -> polynomial.Powers:
    return weighted_sum([(w, polynomial.expected_powers(view.row, x)) for w, x in view.components])


def _polynomial(view: View) -> Blocks:
    def blocks(own: View) -> Blocks:
        beta, noise = polynomial.quasi_score(own.beta, own.params["noise"], own.row, _powers(own))
        return {"beta": beta, "noise": noise}

    return view.structural(blocks)


def _unweighted(view: View) -> Blocks:
    def score(own: View) -> Array:
        return polynomial.structural_score(own.beta, own.row, _powers(own))

    return _polynomial(view) | {"beta": view.structural(score)}


def _by_quadrature(view: View) -> Blocks:
    def blocks(own: View) -> Blocks:
        glm = own.outcome
        assert isinstance(glm, Glm)
        parts = [
            (chance * weight, quadrature.response_moments(glm, own.beta, level.row, x))
            for chance, level in own.given_labels()
            for weight, x in level.components
        ]
        dispersion = own.params.get("noise", 1.0)
        beta, noise = quadrature.quasi_score(glm, own.row.y, quadrature.mixed(parts), dispersion)
        return {"beta": beta, "noise": noise} if "noise" in own.params else {"beta": beta}

    return view.structural(blocks)


def with_dispersion(view: View) -> Blocks:
    """The ordinary fit, and Pearson's estimate of φ."""
    glm, row = view.model.glm, view.recorded
    eta = jax.lax.stop_gradient(row.predictors(view.beta, view.at_readings)[0])
    mu, _, variance = moments(eta, glm.family, glm.theta)
    return fisher_score(view) | {"noise": (row.y - mu) ** 2 / variance - view.params["noise"]}


def quasi_stack(model: Model) -> Staged:
    one_normal, nuisance = not model.covariates.by_likelihood, structural_stages(model)
    if has_closed_form(model) and model.is_("gaussian"):
        # From the root of the simple structural score, one step finds σε².
        after = (STRUCTURAL.stack(model),) if one_normal else (ordinary(model), *nuisance)
        first = stack(model, _unweighted, after, beside={"noise": 0.0}, linear=one_normal)
        return stack(model, _polynomial, (first,))
    if has_closed_form(model) and one_normal:
        return stack(model, _counts, (STRUCTURAL.stack(model),))
    start = ordinary(model)
    if model.glm.family.law not in ("poisson", "binomial", "negative_binomial"):
        start = stack(model, with_dispersion, (start,), beside={"noise": 0.0}, linear=True)
    return stack(model, _by_quadrature, (start, *nuisance))


def _suits(model: Model) -> bool:
    return model.outcome.has_mean and has_posterior(model, Offer.LAW)


QUASI = Method(
    name="qs",
    title="quasi-score",
    assumes="normal errors, and normal true covariates given the exact ones",
    suits=_suits,
    stack=quasi_stack,
    # With true values in some rows, calibration assumes less.
    is_default=lambda model: not any(own.exclusive for own in model.continuous),
    needs_normal_errors=depends_on_normality,
    uses_nodes=lambda model: not model.is_linear and not has_closed_form(model),
    is_structural=True,
)

MIXTURE = replace(
    QUASI,
    name="mixture",
    title="quasi-score with a mixture of normals",
    assumes="normal errors, and true covariates of one shape about their regression on the rest",
    suits=lambda model: _suits(model) and bool(model.classical) and not model.labels,
)
