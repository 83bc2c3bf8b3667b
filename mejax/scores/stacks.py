"""Stack a score with its nuisance equations, and chain the fits that start it.

Each builder is cached, so that methods share a stage by identity and it is traced and fitted once.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree
from .._linalg import square_root
from ..engine.equations import Coupled
from ..engine.estimator import Staged
from . import calibration, errors, gee, glm, simex
from .model import Model, Record, Row, exact_covariates, readings
from .polynomial import powers, pseudo_powers

cached = lru_cache(maxsize=512)
# The equations of a method's own blocks, from (params, row, known).
Score = Callable[[Tree, Row, Record], Record]


def merged(*stages: Tree) -> Tree:
    return {name: block for stage in stages for name, block in stage.items()}


def observed(model: Model, record: Record) -> Array:
    """The covariates as they were recorded."""
    z = exact_covariates(model, record)
    return jnp.concatenate([z, powers(readings(record), model.degrees)]) if model.degrees else z


def plain(model: Model, score: Callable[..., Array], **options: Any) -> Callable[..., Record]:
    def psi(params: Tree, record: Record, known: Record) -> Record:
        x, offset = observed(model, record), record.get("offset", 0.0)
        return {
            "beta": score(
                params["beta"], x, record["y"], offset, model.family, known["theta"], **options
            )
        }

    return psi


@cached
def _ordinary(model: Model) -> Staged:
    psi, zeros = plain(model, glm.quasi_score, fisher=True), {"beta": np.zeros(model.size)}
    if model.family.is_("gaussian"):
        return Staged(psi, zeros)
    return Staged(
        psi, merged, after=(Staged(plain(model, glm.starting_score), zeros, linear=True),)
    )


def ordinary(model: Model) -> Staged:
    """The GLM that ignores the error, by Fisher scoring."""
    return _ordinary(Model(model.family, model.exact, model.degrees, intercept=model.intercept))


def nuisance_equations(
    model: Model, params: Tree, record: Record, known: Record
) -> tuple[Row, Record]:
    row, blocks = errors.row_of(model, params, record, known), {}
    if "error" in params:
        blocks["error"] = errors.equations(model, params["error"], record)
    if "covariates" in params:
        blocks["covariates"] = calibration.equations(model, params["covariates"], row, record)
    return row, blocks


@cached
def nuisance(model: Model, structural: bool) -> tuple[Staged, ...]:
    """The stage that solves the nuisance equations alone, if there are any."""
    blocks = {
        "error": errors.start(model),
        "covariates": calibration.start(model) if structural else {},
    }
    init = {name: block for name, block in blocks.items() if block}
    return (Staged(lambda *given: nuisance_equations(model, *given)[1], init),) if init else ()


def stack(
    model: Model,
    score: Score,
    after: tuple[Staged, ...],
    init: Callable[..., Tree] = merged,
    concave: bool = False,
) -> Staged:
    def psi(params: Tree, record: Record, known: Record) -> Record:
        row, blocks = nuisance_equations(model, params, record, known)
        return blocks | score(params, row, known)

    return Staged(psi, init, after=after, concave=concave)


def calibrated(model: Model, params: Tree, row: Row, known: Record) -> Array:
    """The covariates with each power of X replaced by its conditional mean."""
    return row.beside(
        pseudo_powers(*calibration.posterior(model, params, row, known), model.degrees).vector
    )


def remeasured(model: Model, row: Row, extra: Array, noise: Array) -> Array:
    """The noisy covariates with added noise of covariance `extra` times S."""
    return powers(row.w + square_root(row.error.cov) @ (extra**0.5 * noise), model.degrees)


def simex_start(*stages: Tree) -> Tree:
    params = merged(*stages)
    return params | {"fits": params["beta"][..., None, :] + np.zeros((len(simex.LAMBDAS), 1))}


def simex_blocks(params: Tree, at: Callable[[Array, float], Array]) -> Record:
    """A fit for each λ, and β tied to their extrapolation."""
    fits = jnp.stack(
        [at(params["fits"][i], extra) for i, extra in enumerate(simex.LAMBDAS)], axis=-2
    )
    tie = simex.EXTRAPOLATE @ params["fits"] - params["beta"]
    return {"fits": fits, "beta": jnp.broadcast_to(tie, fits[..., 0, :].shape)}


def over_noise(model: Model, extra: float, function: Callable[[Array], Tree]) -> Tree:
    points, weights = simex.noise_rule(len(model.kinds))
    if not extra:
        return function(0 * points[0])
    return jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), jax.vmap(function)(points))


def gee_rows(
    model: Model,
    method: str,
    params: Tree,
    beta: Array,
    table: Record,
    known: Record,
    extra: float = 0.0,
    noise: Array = None,
) -> gee.Pieces:
    def one(record: Record) -> gee.Pieces:
        if method == "naive":
            x = observed(model, record)
        else:
            row = errors.row_of(model, params, record, known)
            x = (
                calibrated(model, params, row, known)
                if method == "rc"
                else row.beside(remeasured(model, row, extra, noise))
            )
        return gee.pieces(beta, x, record, model.family, known["theta"])

    return jax.vmap(one)(table)


@cached
def clustered(model: Model, method: str) -> Staged:
    """The GEE of "naive", "rc" or "simex", as a function of the whole table."""

    def psi(params: Tree, table: Record, known: Record) -> Record:
        def finish(rows: gee.Pieces) -> Array:
            return gee.contributions(model.corr, rows, table, known)

        def with_noise(beta: Array, extra: float) -> Array:
            def rows(noise: Array) -> gee.Pieces:
                return gee_rows(model, method, params, beta, table, known, extra, noise)

            if model.shared_errors:
                return over_noise(model, extra, lambda noise: finish(rows(noise)))
            return finish(over_noise(model, extra, rows))

        blocks = (
            {}
            if method == "naive"
            else jax.vmap(lambda record: nuisance_equations(model, params, record, known)[1])(table)
        )
        if method == "simex":
            return blocks | simex_blocks(params, with_noise)
        return blocks | {
            "beta": finish(gee_rows(model, method, params, params["beta"], table, known))
        }

    after = (
        ordinary(model),
        *(() if method == "naive" else nuisance(model.without_correlation, method == "rc")),
    )
    return Staged(Coupled(psi), simex_start if method == "simex" else merged, after=after)
