"""Generalised estimating equations (Liang and Zeger, 1986): ψ = D' V⁻¹ (y - μ) for a cluster.

For a table, ψ is a function of all the rows, sorted by cluster and time. Row i contributes
d_i (R⁻¹ r)_i, with r the Pearson residuals, and the moment estimates of φ and α are profiled out.
The table's columns are "cluster", "size", "gap" (to the row before; 0 for the first), "paired"
(whether that pair estimates an AR(1) α) and "visit", with optional "prior" weights and "copies".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from .._jax import Array
from .families import Family
from .glm import moments
from .model import Record

LARGEST = 0.999  # correlations are kept inside this, so that R stays positive definite


class Pieces(NamedTuple):
    """What a row gives the equations; under SIMEX, each is a mean over the added noise."""

    d: Array  # ∂μ/∂β over the standard deviation
    r: Array
    dr: Array
    rr: Array


def pieces(beta: Array, x: Array, record: Record, family: Family, theta: Array) -> Pieces:
    """Only y - μ is differentiated, so the Jacobian is the expected one, as in Liang and Zeger."""
    mu, slope, variance = moments(x @ beta + record.get("offset", 0.0), family, theta)
    unit = stop_gradient(jnp.sqrt(record.get("prior", 1.0) / variance))
    d, r = stop_gradient(x * slope) * unit, (record["y"] - mu) * unit
    return Pieces(d, r, d * r, r * r)


class Working(NamedTuple):
    raw: Array  # the moment estimate of α, or of the matrix
    alpha: Array  # the same, moved if need be to make R positive definite
    solve: Callable[[Array], Array]  # v ↦ R⁻¹ v, in time linear in the rows
    diagonal: Array  # of R⁻¹


def _cluster_sum(v: Array, table: Record) -> Array:
    return jax.ops.segment_sum(v, table["cluster"], len(v), indices_are_sorted=True)[
        table["cluster"]
    ]


def _independence(r: Array, copies: Array, p: int, table: Record, known: Record) -> Working:
    return Working(0.0, 0.0, lambda v: v, jnp.ones_like(r))


def _exchangeable(r: Array, copies: Array, p: int, table: Record, known: Record) -> Working:
    size = table["size"]
    raw = (copies * r * (_cluster_sum(r, table) - r)).sum() / ((copies * (size - 1)).sum() - 2 * p)
    alpha = jnp.clip(raw, -0.95 / (size.max() - 1), LARGEST)
    share = alpha / (1 + (size - 1) * alpha)
    return Working(
        raw,
        alpha,
        lambda v: (v - share * _cluster_sum(v, table)) / (1 - alpha),
        (1 - share) / (1 - alpha),
    )


def _ar1(r: Array, copies: Array, p: int, table: Record, known: Record) -> Working:
    gap, weight = table["gap"], copies * table["paired"]
    products, pairs = (weight * r * jnp.roll(r, 1)).sum(), weight.sum()
    target = products / (pairs - p)

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = (weight * middle**gap).sum() < target * pairs
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    # With irregular times, α matches the mean of α^gap to the mean product.
    raw = (
        target
        if known["regular"]
        else jax.lax.fori_loop(0, 45, bisect, (0 * target, 0 * target + 1))[0]
    )
    alpha = jnp.clip(raw, -LARGEST, LARGEST)
    rho = jnp.where(gap > 0, alpha**gap, 0.0)
    gain = 1 / (1 - rho**2)

    def solve(v: Array) -> Array:
        innovation = gain * (v - rho * jnp.roll(v, 1))
        return innovation - jnp.roll(rho * innovation, -1)

    return Working(raw, alpha, solve, gain + jnp.roll(rho**2 * gain, -1))


def _grid(v: Array, table: Record, known: Record) -> Array:
    """Values by cluster and visit, with zeros for missed visits."""
    shape = (len(known["pattern"]), known["patterns"].shape[1])
    return jnp.zeros(shape).at[table["cluster"], table["visit"]].set(v)


def _by_matrix(raw: Array, matrix: Array, table: Record, known: Record) -> Working:
    """One inverse for each pattern of missed visits."""
    both = known["patterns"][:, :, None] * known["patterns"][:, None, :]
    inverse = jnp.linalg.inv(jnp.where(both > 0, matrix, jnp.eye(len(matrix))))
    rows = inverse[known["pattern"][table["cluster"]], table["visit"]]
    diagonal = jnp.take_along_axis(rows, table["visit"][:, None], axis=1)[:, 0]
    return Working(
        raw,
        matrix,
        lambda v: (rows * _grid(v, table, known)[table["cluster"]]).sum(axis=1),
        diagonal,
    )


def _unstructured(r: Array, copies: Array, p: int, table: Record, known: Record) -> Working:
    values, present = (_grid(v * jnp.sqrt(copies), table, known) for v in (r, jnp.ones_like(r)))
    identity, pairs = jnp.eye(values.shape[1]), present.T @ present
    raw = jnp.where(identity > 0, 1.0, jnp.where(pairs > p, values.T @ values / (pairs - p), 0.0))
    smallest = jnp.linalg.eigvalsh(raw)[0]
    shrink = jnp.where(smallest < 1 - LARGEST, 0.95 / (1 - smallest), 1.0)
    return _by_matrix(raw, identity + shrink * (raw - identity), table, known)


def _fixed(r: Array, copies: Array, p: int, table: Record, known: Record) -> Working:
    return _by_matrix(known["corr"], known["corr"], table, known)


CORRELATIONS = {
    "independence": _independence,
    "exchangeable": _exchangeable,
    "ar1": _ar1,
    "unstructured": _unstructured,
    "fixed": _fixed,
}


def working(corr: str, rows: Pieces, table: Record, known: Record) -> Working:
    """φ = Σ r² / (N - p), and α = Σ r_j r_k / (φ (pairs - p))."""
    rows, p = stop_gradient(rows), rows.d.shape[1]
    copies = table.get("copies", jnp.ones_like(rows.r))
    dispersion = (copies * rows.rr).sum() / (copies.sum() - p)
    return CORRELATIONS[corr](rows.r / jnp.sqrt(dispersion), copies, p, table, known)


def contributions(corr: str, rows: Pieces, table: Record, known: Record) -> Array:
    """The second term is zero but for SIMEX, where a row's d and r share their noise."""
    inverse = working(corr, rows, table, known)
    own = rows.dr - rows.d * rows.r[:, None]
    result = rows.d * inverse.solve(rows.r)[:, None] + inverse.diagonal[:, None] * own
    # The engine weights each row, but prior weights are already inside V.
    return result / table["prior"][:, None] if "prior" in table else result
