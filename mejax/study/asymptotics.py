"""Asymptotic covariances by autodiff: the stacked ψ, integrated over a design's population."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._doubts import warn_of
from .._errors import FitError, InputError, warn
from .._jax import Array, Tree, namespace, traced
from ..designs import Design
from ..engine import (
    Coupled,
    Estimator,
    Fitted,
    Layout,
    SingleRunner,
    Staged,
    explain,
    fitter_of,
    flat_positions,
    flat_report,
    invert,
    reported_positions,
    standard_errors,
)
from ..methods import ALIASES
from ..tracing import one_call, run_compiled
from . import quasi_random
from .bias import bias_of

COARSE = 0.7  # the resolution of the second rule, whose gap to the first measures the error
SCRAMBLES, LOG_POINTS = 8, 14
START_ROWS, PILOT_ROWS = 2000, 20_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ACM:
    """An estimator's limit and asymptotic covariance matrix. It is a pytree.

    Attributes:
        limit: What the estimator tends to, which is not the truth if it is inconsistent.
        cov: The covariance of the normal limit of √n (estimate - limit).
        bread: A = -E ∂ψ/∂θ, for the whole stack, with its blocks in sorted order.
        meat: B = E ψψ', likewise.
        nuisance_term: F, which is `cov` less the ACM with the nuisance parameters γ known.
        G: The transpose of A⁻¹ A_γ, with a row for each nuisance parameter.
        sigma_gamma: The ACM of the estimate of γ. For the structural scores, F = G' Σ_γ G.
        error: The estimated integration error, relative to the largest entry of `cov`.
        rule: "quadrature" or "quasi-Monte Carlo".
    """

    limit: Array
    cov: Array
    bread: Array
    meat: Array
    nuisance_term: Array
    G: Array
    sigma_gamma: Array
    error: Array
    rule: str = field(metadata={"static": True})

    @property
    def sd(self) -> Array:
        """The asymptotic standard deviations; divide by √n for a sample of n."""
        return standard_errors(self.cov)

    @property
    def bias(self) -> Array:
        """n times the bias about `limit`, as n grows: a sample of n has about `limit + bias / n`.

        It is computed when asked for. Under `vmap` or `jit`, ask inside the function.
        """
        if "_bias" not in vars(self):
            raise InputError(
                "This ACM has been through vmap, jit or pickle, which keep only arrays. Ask for "
                "the bias first, as in jax.vmap(lambda v: mejax.acm(design(v), 'cs').bias)."
            )
        return vars(self)["_bias"]()

    def _with_bias(self, compute: Callable[[], Array]) -> "ACM":
        vars(self)["_bias"] = cache(compute)  # not a field, so the pytree holds arrays only
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_bias"}

    @property
    def information(self) -> Array:
        """Godambe's information, the inverse of `cov`. With no nuisance parameters, A' B⁻¹ A."""
        return jnp.linalg.inv(self.cov)


def estimator_for(design: Design, method: Any, nuisance: str) -> Staged:
    if not isinstance(design, Design):
        raise InputError(f"design must be one of mejax.designs, not {type(design).__name__}.")
    estimator = method if isinstance(method, Estimator) else design.estimator(method, nuisance)
    if design._independent_rows:
        fitter = fitter_of(estimator, lambda: design.sample(0, PILOT_ROWS))
        if isinstance(fitter, Staged):
            return fitter
    raise InputError(
        "An ACM needs independent rows and an estimating function of one row. Use simulate."
    )


def quadrature(design: Design, resolution: float, built_in: bool) -> tuple[Tree, Array] | None:
    return run_compiled(lambda d: d._population(resolution, built_in), design)


@lru_cache(maxsize=1)
def _sobol_points() -> np.ndarray:
    return np.concatenate([quasi_random.sobol(LOG_POINTS, seed) for seed in range(SCRAMBLES)])


def quasi_sample(design: Design) -> tuple[Tree, Array]:
    """Independent scramblings of the Sobol sequence, one after another."""

    def rows(d: Design, points: Array) -> Tree:
        keys = jax.random.split(jax.random.key(0), len(points))
        return jax.vmap(partial(quasi_random.draw_at, d.draw))(keys, points)

    points = _sobol_points()
    return run_compiled(rows, design, points, what="draw"), np.full(len(points), 1 / len(points))


def solve(
    design: Design, estimator: Staged, rows: Tree, weights: Array, start: Tree = None
) -> Fitted:
    """The root of the population's equations, with no batch axis."""
    needs_data = callable(estimator.init) and not estimator.is_built_in and start is None
    sample = design.sample(0, START_ROWS) if needs_data else None
    return SingleRunner(rows, weights, frequency=True, sample=sample).fit(estimator, start=start)


def _parts(design: Design, estimator: Staged, fitted: Fitted, rule: str) -> ACM:
    s, layout = fitted.solution, fitted.psi.layout
    xp = namespace(s)
    limit, gradient, _ = estimator.reported(fitted, design.truth)
    bread, meat, whole = -s.jacobian / s.count, s.meat / s.count, s.cov * s.count
    cov, positions = gradient @ whole @ gradient.T, layout.positions()
    blocks = {}
    if estimator.is_built_in:
        blocks = {name: positions[name] for name in ("covariates", "error") if name in positions}
        gamma = flat_positions(blocks)
    else:
        gamma = np.setdiff1d(
            np.arange(layout.size), reported_positions(estimator.report, layout, design.truth)
        )
    if not len(gamma) or bread.shape[0] != bread.shape[1]:
        return ACM(
            limit=limit,
            cov=cov,
            bread=bread,
            meat=meat,
            nuisance_term=0 * cov,
            G=xp.zeros((0, len(cov))),
            sigma_gamma=xp.zeros((0, 0)),
            error=0.0,
            rule=rule,
        )
    own = np.setdiff1d(np.arange(layout.size), gamma)
    inverse = invert(bread[own][:, own])[0]
    lever = gradient[:, own] @ inverse
    g, sigma = (lever @ bread[own][:, gamma]).T, whole[gamma][:, gamma]
    change = _gamma_jacobian(design, s.theta[gamma], Layout.of(blocks)) if blocks else None
    if change is not None:
        change = xp.asarray(change)
        g, sigma = xp.linalg.solve(change.T, g), change @ sigma @ change.T
    return ACM(
        limit=limit,
        cov=cov,
        bread=bread,
        meat=meat,
        nuisance_term=cov - lever @ meat[own][:, own] @ lever.T,
        G=g,
        sigma_gamma=sigma,
        error=0.0,
        rule=rule,
    )


def _gamma_jacobian(design: Design, gamma: Array, layout: Layout) -> Array:
    def jacobian(d: Design, at: Array) -> Array:
        return jax.jacfwd(lambda at: d._gamma(layout.unflatten(at)))(at)

    return run_compiled(jacobian, design, gamma)


def _finite_variance(design: Design, method: str | None, limit: Array) -> Array:
    return run_compiled(lambda d, at: jnp.asarray(d._finite_variance(method, at)), design, limit)


def _require_moments(exists: Array, method: Any) -> None:
    if not traced(exists) and not exists:
        raise InputError(
            f"The asymptotic variance{f' of {method!r}' if method else ''} does not exist: it "
            "needs the cumulant functions of the covariates and the error to be finite at twice "
            "the slopes, and their tails are too heavy."
        )


def integrate(
    design: Design,
    method: Any,
    nuisance: str,
    resolution: float = 1.0,
    with_error: bool = True,
    warns: bool = False,
) -> ACM:
    estimator = estimator_for(design, method, nuisance)
    name = ALIASES.get(method, method) if isinstance(method, str) else None
    built_in, truth = estimator.is_built_in, Layout.of(design.truth).flatten(design.truth)
    _require_moments(_finite_variance(design, name if name == "cs" else None, truth), name)
    population = quadrature(design, resolution, built_in)
    rule = "quasi-Monte Carlo" if population is None else "quadrature"
    rows, weights = population or quasi_sample(design)
    fitted = solve(design, estimator, rows, weights)
    if warns:  # within a few standard errors of the limit, for a sample of a hundred rows
        warn_of(estimator.doubts(fitted, scale=0.1))
    if not traced(fitted.solution) and fitted.solution.status != 0:
        raise FitError(
            "The population equations have no root that Newton can find: "
            f"{explain(fitted.solution.status, fitted.solution.fault, ' of the rule')}."
        )
    result = _parts(design, estimator, fitted, rule)
    naive = fitted.last["naive"] if name == "cpn" and "naive" in fitted.last else result.limit
    exists = _finite_variance(design, name, naive)
    _require_moments(exists, name)
    if traced(exists):
        result = replace(result, cov=jnp.where(exists, result.cov, jnp.nan))
    report = estimator.report and flat_report(estimator.report, fitted.psi.layout).jitted
    gradient = estimator.reported(fitted, design.truth).gradient

    def bias() -> Array:
        if isinstance(estimator.psi, Coupled) or fitted.psi.is_overidentified:
            raise InputError(
                "The bias of order 1/n needs a sum over independent rows with as many equations as "
                "parameters, which a Cox model and GMM are not. Use simulate."
            )
        values = bias_of(
            fitted.psi, fitted.solution, fitted.backend.operands_of(0), gradient, report
        )
        return jnp.where(exists, values, np.nan)

    if not with_error:
        return result._with_bias(bias)

    def cov_on(rows: Tree, weights: Array) -> Array:
        other = solve(design, estimator, rows, weights, fitted.last)
        gradient, s = estimator.reported(other, design.truth).gradient, other.solution
        return gradient @ s.cov @ gradient.T * s.count

    xp = namespace(result.cov)
    if population is not None:
        gap = abs(cov_on(*quadrature(design, resolution * COARSE, built_in)) - result.cov)  # type: ignore[misc]
    else:
        size = len(weights) // SCRAMBLES
        rows = jax.tree.map(namespace(rows).asarray, rows)
        each = [
            cov_on(*jax.tree.map(lambda x, i=i: x[i : i + size], (rows, weights)))
            for i in range(0, len(weights), size)
        ]
        gap = xp.std(xp.stack(each), axis=0, ddof=1) / SCRAMBLES**0.5
    return replace(result, error=gap.max() / abs(result.cov).max())._with_bias(bias)


@one_call()
def acm(design: Design, method: str | Estimator, *, nuisance: str = "estimated") -> ACM:
    """The limit and asymptotic covariance of a method, from the same ψ that is fitted to data.

    It integrates by deterministic quadrature, or by quasi-Monte Carlo where the design has no rule
    or too many dimensions. It can be vmapped and differentiated over a design's numbers; there a
    failure, or a variance that does not exist, gives NaN in place of an error.

    Args:
        design: A design with independent rows.
        method: The name of one of the design's methods, or an `Estimator`.
        nuisance: Whether the law of the true covariates is "estimated" or "known".
    """
    result = integrate(design, method, nuisance, warns=True)
    if traced(result):
        return result
    if not result.error < 0.02:
        warn(
            f"The ACM is unreliable: its integration error is {result.error:.0%} of its largest "
            "entry. The variance may not exist, if the design has heavy tails."
        )
    return jax.device_put(result)._with_bias(lambda: result.bias)
