"""Draw the bootstrap's resamples, and fit each. A resample is a weight for each row.

Pick j of resample b comes from the seed with b and j folded into it, on either back end. It chooses
among the units in use, in the order of their first rows. So neither the labels of the clusters nor
rows of zero weight change a resample, and frequency weights give those of the expanded table.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import real, seed_words
from .._types import Array
from ..parallel import map_on_threads, on_accelerator, stop_if_abandoned
from .backends import Backend, HostBackend, XlaBackend
from .bootstrap import Bootstrap, has_too_many_copies
from .data import Batch
from .linalg import choose, namespace_of
from .result import Solution
from .rowwise import at_rows_of_batch
from .units import Units

# How many weights are held at once, over all the resamples of a block.
HOST_BLOCK = 2**19
DEVICE_BLOCK = 2**22
STREAM = 2**32 - 2  # keeps the picks apart from data that were drawn with the same seed


class Resample(NamedTuple):
    """Some resamples of one data set, or inside an XLA program just one.

    Attributes:
        backend: The equations, with each row's weight multiplied by its copies.
        units: The clusters, if there are any.
        copies: How often each row was drawn, unless the weights are frequencies that say so.
    """

    backend: Backend
    units: Units | None
    copies: Array | None


Refit = Callable[[Resample, Array], Array]  # from a start, gives the root or NaN


class _Pool(NamedTuple):
    """What the resamples of one data set pick from. Each unit has a place, below the row count.

    Attributes:
        size: How many there are to pick from, which rounded is also how many are picked.
        place_of_row: The place of each row's unit.
        ends: If rows have frequencies, their running total.
    """

    size: Array
    place_of_row: Array
    ends: Array | None = None

    @classmethod
    def of(cls, weights: Array, frequency: bool, units: Units | None) -> "_Pool":
        xp = namespace_of(weights)
        rows = len(weights)
        numbers = xp.arange(rows)
        if units is None and frequency:
            ends = weights.cumsum()
            # Traced weights cannot be refused. With nothing picked, every resample fails.
            return cls(xp.where(has_too_many_copies(weights), 0, ends[-1]), numbers, ends)
        first_row = xp.where(weights != 0, numbers, rows)
        if units is not None:
            first_row = _least_by(units.of_row, first_row)[units.of_row]
        places = (first_row == numbers).cumsum() - 1
        place_of_row = xp.maximum(places[xp.minimum(first_row, rows - 1)], 0)
        return cls((places[-1] + 1).astype(weights.dtype), place_of_row)

    def picked(self, fractions: Array) -> Array:
        """Return the place that each uniform number picks."""
        xp = namespace_of(fractions)
        # In 32 bits the product can round up to the size itself.
        positions = xp.minimum(fractions * self.size, xp.nextafter(self.size, 0))
        if self.ends is None:
            return positions.astype(int)
        return xp.searchsorted(self.ends, positions, side="right")

    def resample(self, backend: Backend, units: Units | None, copies: Array) -> Resample:
        """Return the resamples of a data set that hold each of its rows so many times."""
        if self.ends is not None:
            return Resample(backend.reweighted(copies), units, None)
        weights = copies if backend.weights is None else copies * backend.weights
        return Resample(backend.reweighted(weights), units, copies)


def _least_by(codes: Array, values: Array) -> Array:
    """Return the least of the values that share each code. The codes are below their count."""
    if namespace_of(values) is not np:
        return jax.ops.segment_min(values, codes, len(codes))
    least = np.full(len(codes), values.max())
    np.minimum.at(least, codes, values)
    return least


def _fraction(pick: Array, seed: Array, resample: Array) -> Array:
    """Return the uniform number behind one pick of one resample."""
    key = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
    for counter in (np.uint32(STREAM), resample, pick):
        key = jax.random.fold_in(key, counter)
    return jax.random.key_data(key)[0].astype(real()) * 2.0**-32


def _fractions_on_host(bootstrap: Bootstrap, resamples: range, picks: range) -> np.ndarray:
    numbers = np.array(resamples, np.uint32)
    batch = Batch.single(np.arange(picks.start, picks.stop, dtype=np.uint32))
    return at_rows_of_batch(_fraction, batch, (seed_words(bootstrap.seed), numbers), [numbers])


def compile_picks() -> None:
    """Compile now the host's generator of picks, for a caller that cannot compile later."""
    _fractions_on_host(Bootstrap(), range(1), range(1))


def resampled_roots(
    backend: Backend, solution: Solution, bootstrap: Bootstrap, units: Units | None, refit: Refit
) -> Array:
    """Return the root of each resample, with shape (..., resamples, parameters)."""
    if isinstance(backend, HostBackend):
        return _on_host(backend, solution, bootstrap, units, refit)
    assert isinstance(backend, XlaBackend)
    return _by_xla(backend, solution, bootstrap, units, refit)


def _on_host(
    backend: HostBackend,
    solution: Solution,
    bootstrap: Bootstrap,
    units: Units | None,
    refit: Refit,
) -> np.ndarray:
    """Fit the resamples of each member as a batch, whose members share its rows."""
    rows = backend.batch.n
    members, parameters = solution.last.shape
    roots = np.full((members, bootstrap.reps, parameters), np.nan, solution.last.dtype)
    size = max(HOST_BLOCK // (rows + 8 * parameters**2), 1)
    # Each member's resamples are a call of their own, and a short one would not repay `approach`.
    job = replace(backend, expected_fits=bootstrap.reps)

    def fit_block(first: int) -> None:
        resamples = range(first, min(first + size, bootstrap.reps))
        known: _Pool | None = None
        for member in np.flatnonzero(solution.converged).tolist():
            stop_if_abandoned()
            alone = job.take(np.array([member]))
            its_units = None
            if units is not None:
                its_units = Units(units.of_row[member % len(units.of_row)])
            weights = np.ones(rows, real()) if alone.weights is None else alone.weights[0]
            pool = _Pool.of(weights, alone.frequency, its_units)
            if known is None or not jax.tree.all(jax.tree.map(np.array_equal, pool, known)):
                copies = _copies_on_host(bootstrap, resamples, pool)
                known = pool
            shared_units = jax.tree.map(lambda codes: codes[None], its_units)
            found = refit(pool.resample(alone, shared_units, copies), solution.last[member][None])
            roots[member, first : resamples.stop] = found

    # A job of many fits has already given each thread its share of them.
    workers = None if backend.expected_fits == 1 else 1
    map_on_threads(fit_block, range(0, bootstrap.reps, size), workers)
    return roots


def _copies_on_host(bootstrap: Bootstrap, resamples: range, pool: _Pool) -> np.ndarray:
    """Return how often each of these resamples holds each row."""
    rows = len(pool.place_of_row)
    picks = round(float(pool.size))
    offsets = rows * np.arange(len(resamples))[:, None]
    counts = np.zeros(len(resamples) * rows, real())
    for first in range(0, picks, rows):
        fractions = _fractions_on_host(bootstrap, resamples, range(first, min(first + rows, picks)))
        counts += np.bincount((pool.picked(fractions) + offsets).ravel(), minlength=len(counts))
    return counts.reshape(-1, rows).take(pool.place_of_row, axis=1)


def _by_xla(
    backend: XlaBackend, solution: Solution, bootstrap: Bootstrap, units: Units | None, refit: Refit
) -> Array:
    """Fit one resample after another, or on an accelerator a block at a time."""
    rows = len(backend.operands.rows[0])
    weights = jnp.ones(rows, real()) if backend.weights is None else jnp.asarray(backend.weights)
    pool = _Pool.of(jax.lax.stop_gradient(weights), backend.frequency, units)
    estimate = jax.lax.stop_gradient(solution.last)

    def fit(resample: Array) -> Array:
        copies = _copies_by_xla(backend, bootstrap, resample, pool)
        if solution.draws is None:
            return refit(pool.resample(backend, units, copies), estimate)
        # The roots are known, and only their derivatives are wanted. The whole data stand in for a
        # resample that failed, whose NaN would spread to the derivative of all the others.
        known = solution.draws[resample]
        is_found = jnp.isfinite(known).all()
        whole = jnp.ones_like(copies) if pool.ends is None else weights
        copies, start = choose(is_found, (copies, known), (whole, estimate))
        return jnp.where(is_found, refit(pool.resample(backend, units, copies), start), np.nan)

    block = min(max(DEVICE_BLOCK // rows, 1), bootstrap.reps) if on_accelerator() else None
    return jax.lax.map(fit, jnp.arange(bootstrap.reps, dtype=np.uint32), batch_size=block)


def _copies_by_xla(backend: Backend, bootstrap: Bootstrap, resample: Array, pool: _Pool) -> Array:
    """Return how often one resample holds each row. Frequencies can need more picks than rows."""
    rows = len(pool.place_of_row)
    picks = jnp.round(pool.size).astype(np.uint32)

    def add_picks(old: tuple[Array, Array]) -> tuple[Array, Array]:
        first, counts = old
        numbers = first + jnp.arange(rows, dtype=np.uint32)
        fractions = jax.vmap(_fraction, (0, None, None))(
            numbers, seed_words(bootstrap.seed), resample
        )
        is_picked = (numbers < picks).astype(counts.dtype)
        return first + rows, jnp.asarray(counts).at[pool.picked(fractions)].add(is_picked)

    nothing: tuple[Array, Array] = (jnp.zeros((), np.uint32), jnp.zeros(rows, real()))
    _, counts = backend.loop(lambda old: old[0] < picks, add_picks, nothing)
    return counts[pool.place_of_row]
