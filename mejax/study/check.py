"""Check a derivation against autodiff and simulation, and compare estimators."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import theory
from .._errors import FitError, InputError
from .._jax import Array, Tree
from ..designs import Design
from ..engine import Estimator, Fitted, Layout, Staged
from ..tracing import one_call
from .asymptotics import ACM, acm, estimator_for, quadrature, quasi_sample, solve
from .simulate import simulate


def compare(a: Any, b: Any) -> Array:
    """The ascending eigenvalues of a - b, for ACMs or matrices. With none negative, b is better."""
    first, second = (jnp.asarray(getattr(x, "cov", x)) for x in (a, b))
    if first.ndim < 2 or first.shape[-2:] != second.shape[-2:]:
        raise InputError(
            f"The ACMs must be matrices of one size, not of shapes {first.shape} and "
            f"{second.shape}."
        )
    return jnp.linalg.eigvalsh(first - second)


@dataclass(frozen=True)
class Gap:
    """The largest difference found by one comparison, and where it is."""

    size: float
    allowed: float
    unit: str
    where: tuple[int, ...]
    found: float
    expected: float

    @property
    def ok(self) -> bool:
        return bool(self.size <= self.allowed)

    @classmethod
    def _of(cls, found: Any, expected: Any, scale: Any, allowed: float, unit: str) -> "Gap":
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        if found.shape != expected.shape:
            raise InputError(
                f"The result has shape {found.shape}, but autodiff gives {expected.shape}."
            )
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(
                np.where(found == expected, 0.0, abs(found - expected) / scale),
                nan=np.inf,
                posinf=np.inf,
            )
        where = tuple(map(int, np.unravel_index(np.argmax(sizes), sizes.shape)))
        return cls(
            size=float(sizes[where]),
            allowed=allowed,
            unit=unit,
            where=where,
            found=float(found[where]),
            expected=float(expected[where]),
        )


@dataclass(frozen=True)
class Check:
    """What `check` found. It is true if every comparison agrees, and prints as a report.

    Attributes:
        acm: The autodiff ACM.
        gaps: By comparison ("closed form", "limit", "jacobian", "simulation"), its largest gap:
            `size`, `allowed`, `where`, `found`, `expected` and `ok`.
        unbiased: Whether ψ has mean zero at the truth. It does not count towards `ok`, since the
            ACM of an inconsistent estimator can be right too.
        mean_score: The mean of ψ at the truth, with the nuisance parameters at their limits.
        failed: How many fits of the simulation failed.
    """

    acm: ACM
    gaps: dict[str, Gap]
    unbiased: bool
    mean_score: np.ndarray
    failed: int = 0

    @property
    def ok(self) -> bool:
        return all(gap.ok for gap in self.gaps.values())

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [
            f"{name}: {'agrees' if g.ok else 'DIFFERS'}. The largest gap is {g.size:.2g} {g.unit}, "
            f"at {list(g.where)}: {g.found:.6g} against {g.expected:.6g} by autodiff."
            for name, g in self.gaps.items()
        ] or ["Nothing was compared: give closed_form=, jacobian= or reps=."]
        lines += [f"{self.failed} fits of the simulation failed."] * bool(self.failed)
        lines.append(f"psi {'has' if self.unbiased else 'does NOT have'} mean zero at the truth.")
        return "\n".join(
            [
                *lines,
                f"Integrated by {self.acm.rule}, with an error of about "
                f"{float(self.acm.error):.0e}.",
            ]
        )


def _jacobian_gap(
    design: Design, estimator: Staged, fitted: Fitted, jacobian: Callable[..., Any], tol: float
) -> Gap:
    """At sample rows, a little away from the root, where a wrong term cannot hide by being zero."""
    layout, rows = fitted.psi.layout, design.sample(0, 200)
    theta = fitted.solution.last + 0.01 * np.sqrt(np.diag(fitted.solution.cov)) * np.cos(
        np.arange(layout.size)
    )

    def both(row: Tree) -> tuple[Array, Array]:
        def flat(at: Array) -> Array:
            return jnp.concatenate(
                [
                    jnp.ravel(x)
                    for x in jax.tree.leaves(
                        estimator.psi(layout.unflatten(at), row, *estimator.args)
                    )
                ]
            )

        return jnp.atleast_2d(
            jnp.asarray(jacobian(layout.unflatten(theta), row, *estimator.args))
        ), jax.jacfwd(flat)(theta)

    found, expected = map(np.asarray, jax.jit(jax.vmap(both))(rows))
    worst = Gap._of(found, expected, abs(expected).max(), tol, "").where[0]
    return Gap._of(found[worst], expected[worst], abs(expected).max(), tol, "of the largest entry")


@one_call()
def check(
    design: Design,
    method: str | Estimator,
    closed_form: Any = None,
    *,
    nuisance: str = "estimated",
    jacobian: Callable[..., Any] | None = None,
    reps: int = 0,
    n: int = 5000,
    seed: int = 0,
    tol: float = 1e-6,
) -> Check:
    """Compare a closed-form ACM, a hand-derived Jacobian and a simulation with autodiff.

    Args:
        design: A design with independent rows.
        method: The name of one of its methods, or an `Estimator`.
        closed_form: A matrix, or a function of the design that returns one or an object with `cov`
            (and perhaps `limit`). By default `theory.acm`, where it has a formula.
        nuisance: Whether the law of the true covariates is "estimated" or "known".
        jacobian: `jacobian(params, row, *args)`, your ∂ψ/∂θ for one row.
        reps: If positive, simulate so many replicates of `n` rows from `seed`.
        tol: The gap allowed, relative to the largest entry. The integration error widens it.
    """
    estimator = estimator_for(design, method, nuisance)
    auto = acm(design, method, nuisance=nuisance)
    cov, sd, gaps = np.asarray(auto.cov), np.asarray(auto.sd), {}
    allowed = max(tol, 5 * float(auto.error))
    if closed_form is None and isinstance(method, str):
        try:
            closed_form = theory.acm(design, method, nuisance=nuisance)
        except InputError:
            closed_form = None
    if closed_form is not None:
        given = closed_form(design) if callable(closed_form) else closed_form
        matrix = np.atleast_2d(given.cov if hasattr(given, "cov") else given)
        gaps["closed form"] = Gap._of(matrix, cov, abs(cov).max(), allowed, "of the largest entry")
        if hasattr(given, "limit"):
            gaps["limit"] = Gap._of(given.limit, auto.limit, sd, allowed, "standard deviations")

    rows, weights = quadrature(design, 1.0, estimator.is_built_in) or quasi_sample(design)
    fitted = solve(design, estimator, rows, weights)
    if jacobian is not None:
        gaps["jacobian"] = _jacobian_gap(design, estimator, fitted, jacobian, tol)
    truth, limit = Layout.of(design.truth).flatten(design.truth), np.asarray(auto.limit)
    gradient = estimator.reported(fitted, design.truth).gradient
    at_truth = fitted.solution.last + np.linalg.pinv(gradient) @ (truth - limit)
    mean_score = fitted.mean_score(at_truth)
    # Quasi-Monte Carlo is at worst as good as its 2^17 points drawn at random.
    margin = allowed if auto.rule == "quadrature" else max(allowed, 4 / np.sqrt(len(weights)))
    unbiased = bool((abs(mean_score) <= margin * np.sqrt(np.diag(auto.meat)) + 1e-12).all())

    failed = 0
    if reps:
        study = simulate(design, {"method": method}, n, reps, seed, nuisance=nuisance)
        params = study.params["method"][study.status["method"] == 0]
        failed = reps - len(params)
        if len(params) < 2:
            raise FitError(
                f"{failed} of the {reps} simulated fits failed, so there is nothing to compare."
            )
        # The error that the ACM itself implies; the sample's own would grow to excuse heavy tails.
        error = np.sqrt((np.outer(sd, sd) ** 2 + cov**2) / len(params))
        gaps["simulation"] = Gap._of(
            n * np.atleast_2d(np.cov(params.T)), cov, error, 4.0, "Monte Carlo standard errors"
        )
    return Check(auto, gaps, unbiased, mean_score, failed)
