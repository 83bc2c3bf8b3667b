"""The methods for a regression with noisy covariates: which models each suits, and its stack."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from .._errors import InputError, lookup
from .._jax import Array, Tree
from ..engine.estimator import Staged
from . import calibration, glm, logistic, poisson, polynomial
from .model import Model, Record, Row
from .stacks import (
    cached,
    calibrated,
    clustered,
    merged,
    nuisance,
    ordinary,
    over_noise,
    plain,
    remeasured,
    simex_blocks,
    simex_start,
    stack,
)


def _linear(model: Model) -> bool:
    return model.family.is_("gaussian") and model.corr == "independence"


def _log_linear(model: Model) -> bool:
    return model.family.is_("poisson") and model.corr == "independence" and max(model.degrees) == 1


def _logistic(model: Model) -> bool:
    return model.family.is_("binomial") and model.corr == "independence" and max(model.degrees) == 1


def _structural(model: Model) -> tuple[Staged, ...]:
    return (ordinary(model), *nuisance(model, True))


def _powers(model: Model, params: Tree, row: Row, known: Record) -> polynomial.Powers:
    return polynomial.pseudo_powers(
        *calibration.posterior(model, params, row, known), model.degrees
    )


def _naive(model: Model) -> Staged:
    if model.family.is_canonical:
        return ordinary(model)
    # The mean model is wrong here, so the expected Jacobian would give the wrong sandwich.
    return Staged(plain(model, glm.quasi_score), merged, after=(ordinary(model),))


def _corrected(model: Model) -> Staged:
    def score(params: Tree, row: Row, known: Record) -> Record:
        if _log_linear(model):
            return {"beta": poisson.corrected_score(params["beta"], row)}
        cumulant = None if model.normal_errors else lambda order: -row.error.law._cumulant(order)
        t = polynomial.pseudo_powers(row.w, -row.error.cov, model.degrees, cumulant)
        return {"beta": polynomial.corrected_score(params["beta"], row.y - row.offset, row.z, t)}

    return stack(
        model, score, (ordinary(model), *nuisance(model, False)), concave=_log_linear(model)
    )


def _simple(model: Model) -> Staged:
    def score(params: Tree, row: Row, known: Record) -> Record:
        if _log_linear(model):
            return {
                "beta": poisson.structural_score(
                    params["beta"], row, calibration.posterior(model, params, row, known)
                )
            }
        mu = _powers(model, params, row, known)
        return {"beta": polynomial.structural_score(params["beta"], row.y - row.offset, row.z, mu)}

    return stack(model, score, _structural(model))


def _quasi(model: Model) -> Staged:
    def counts(params: Tree, row: Row, known: Record) -> Record:
        return {
            "beta": poisson.quasi_score(
                params["beta"], row, calibration.posterior(model, params, row, known)
            )
        }

    if _log_linear(model):
        return stack(model, counts, (build(model, "ss"),))

    def both(params: Tree, row: Row, known: Record) -> Record:
        mu = _powers(model, params, row, known)
        beta, noise = polynomial.quasi_score(
            params["beta"], params["noise"], row.y - row.offset, row.z, mu
        )
        return {"beta": beta, "noise": noise}

    def unweighted(params: Tree, row: Row, known: Record) -> Record:
        mu = _powers(model, params, row, known)
        return both(params, row, known) | {
            "beta": polynomial.structural_score(params["beta"], row.y - row.offset, row.z, mu)
        }

    # From the SS root, one step finds σε².
    first = stack(
        model, unweighted, (build(model, "ss"),), lambda ss: ss | {"noise": 0 * ss["beta"][..., 0]}
    )
    return stack(model, both, (replace(first, linear=True),))


def _corrected_naive(model: Model) -> Staged:
    if model.normal_errors and model.covariates == "normal" and not model.intercept:
        return build(model, "ss")  # the same root, and right also when S varies by row

    def score(params: Tree, row: Row, known: Record) -> Record:
        x = calibration.prior(model, params, row, known)
        recorded = row.beside(row.w + row.error.mean)
        return {
            "naive": glm.quasi_score(
                params["naive"], recorded, row.y, row.offset, model.family, 1.0
            ),
            "beta": poisson.corrected_naive(
                params["beta"],
                params["naive"],
                row,
                x.mean,
                calibration.centred_cgf(model, x, known),
            ),
        }

    return stack(
        model,
        score,
        _structural(model),
        lambda *stages: merged(*stages, {"naive": stages[0]["beta"]}),
    )


def _calibration(model: Model) -> Staged:
    def score(params: Tree, row: Row, known: Record) -> Record:
        x = calibrated(model, params, row, known)
        return {
            "beta": glm.quasi_score(
                params["beta"], x, row.y, row.offset, model.family, known["theta"]
            )
        }

    return stack(model, score, _structural(model))


def _conditional(model: Model) -> Staged:
    def score(params: Tree, row: Row, known: Record) -> Record:
        return {"beta": logistic.conditional_score(params["beta"], row)}

    return stack(model, score, (ordinary(model), *nuisance(model, False)), concave=True)


def _simex(model: Model) -> Staged:
    def score(params: Tree, row: Row, known: Record) -> Record:
        def at(beta: Array, extra: float) -> Array:
            # The exact covariates are the same at every node, so they join as an offset.
            exact, slopes = row.split(beta)

            def with_noise(noise: Array) -> Array:
                x = jnp.append(1.0, remeasured(model, row, extra, noise))
                return glm.quasi_score(
                    jnp.append(0.0, slopes), x, row.y, exact, model.family, known["theta"]
                )

            mean = over_noise(model, extra, with_noise)
            return jnp.concatenate([mean[0] * row.z, mean[1:]])

        return simex_blocks(params, at)

    return stack(model, score, (ordinary(model), *nuisance(model, False)), simex_start)


class Method(NamedTuple):
    title: str
    assumes: str
    suits: Callable[[Model], bool]
    stack: Callable[[Model], Staged]


def _has_closed_form(model: Model) -> bool:
    return _linear(model) or _log_linear(model)


def _suits_cpn(model: Model) -> bool:
    same_errors = model.intercept or model.normal_errors or set(model.kinds) == {"law"}
    return _log_linear(model) and model.has_constant and same_errors


_NORMAL = "normal errors, and normal true covariates given the exact ones"
# The first that suits a model is its default.
METHODS = {
    "cs": Method(
        "corrected score", "nothing about the true covariates", _has_closed_form, _corrected
    ),
    "conditional": Method(
        "conditional score",
        "normal errors, and nothing about the true covariates",
        _logistic,
        _conditional,
    ),
    "rc": Method(
        "regression calibration",
        "true covariates linear in the observed ones",
        lambda _: True,
        _calibration,
    ),
    "qs": Method("quasi-score", _NORMAL, _has_closed_form, _quasi),
    "ss": Method("structural score", _NORMAL, _has_closed_form, _simple),
    "cpn": Method(
        "corrected naive",
        "normal true covariates given the exact ones",
        _suits_cpn,
        _corrected_naive,
    ),
    "simex": Method(
        "SIMEX", "normal errors, and a bias quadratic in their variance", lambda _: True, _simex
    ),
    "naive": Method("naive", "no measurement error", lambda _: True, _naive),
}
ALIASES = {"pn": "naive", "pcs": "cs"}


def suitable(model: Model) -> list[str]:
    if not model.degrees:
        return ["naive"]
    if "truth" in model.kinds:
        return ["rc", "naive"]
    return [name for name, method in METHODS.items() if method.suits(model)]


def resolve(model: Model, method: str | None) -> str:
    """The method's own name. None gives the default."""
    choices = suitable(model)
    if method is None:
        return choices[0]
    name = ALIASES.get(method, method) if isinstance(method, str) else method
    lookup("method", name, METHODS)
    if name not in choices:
        reason = f"{model.family.name} family, {model.family.link.name} link"
        reason += ", a polynomial" * (
            max(model.degrees, default=1) > 1
        ) + ", a validation subset" * ("truth" in model.kinds)
        reason += ", a working correlation" * (
            model.corr != "independence"
        ) + ", no noisy covariate" * (not model.degrees)
        raise InputError(
            f"Method '{method}' does not suit this model ({reason}). Use one of: "
            f"{', '.join(choices)}."
        )
    return name


@cached
def build(model: Model, method: str) -> Staged:
    """The estimator of a resolved method. Its one argument is the dict `known`."""
    return (
        METHODS[method].stack(model) if model.corr == "independence" else clustered(model, method)
    )
