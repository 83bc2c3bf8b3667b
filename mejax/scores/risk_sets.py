"""Sums over the rows that are at risk in a Cox model, in NumPy or in JAX.

The rows are given positions, in order of stratum and time. A row is then at risk at the positions
from its `entry` to its `first`. A sum over such a range can be had in two ways:

- as the difference of two running sums, in linear time. That cancels if the values outside the
  range dwarf those inside it.
- by blocks, as in a segment tree. The range is cut into blocks whose lengths are powers of two.
  That costs a pass for each length, but only values inside the range are ever added.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import namespace, traced
from .._types import Array


class Spell(NamedTuple):
    """A row is at risk on (start, stop]. Without a start, it is from the beginning."""

    stop: Array
    start: Array | None = None
    stratum: Array | None = None
    weight: Array | None = None


class Slot(NamedTuple):
    """A row's place when all are sorted by stratum and time."""

    position: Array
    first: Array  # the first position of the rows with its stratum and time
    entry: Array | None  # the first position at whose time it is at risk; None if always 0
    stratum: Array | None
    weight: Array


def _starts_of_runs(*columns: Array) -> Array:
    """Return for each row the first of the neighbouring rows that equal it in these columns."""
    xp = namespace(columns)
    is_new = xp.stack([column != xp.roll(column, 1) for column in columns]).any(axis=0)
    starts = xp.where(is_new, xp.arange(len(is_new)), 0)
    return np.maximum.accumulate(starts) if xp is np else jax.lax.cummax(starts)


def _entries(spell: Spell, order: Array) -> Array:
    """Return the first position in each row's stratum whose time is after the row's start."""
    assert spell.start is not None
    xp = namespace(spell)
    stop = spell.stop
    start = spell.start
    if spell.stratum is not None:  # ranks, so that a stratum and a time make one number
        times = xp.sort(stop)
        base = spell.stratum.astype(int) * (len(stop) + 1)
        start = base + xp.searchsorted(times, start, "right")
        stop = base + xp.searchsorted(times, stop, "right")
    return xp.searchsorted(stop[order], start, "right")


def slots(spell: Spell) -> Slot:
    """Return the place of every row."""
    xp = namespace(spell)
    rows = len(spell.stop)
    keys = [xp.asarray(key) for key in (spell.stop, spell.stratum) if key is not None]
    order = xp.lexsort(keys)
    position = totals_at(xp.arange(rows), order).astype(int)
    entry = None
    if spell.start is not None:
        entry = _entries(spell, order)
    elif spell.stratum is not None:
        entry = _starts_of_runs(keys[1][order])[position]
    return Slot(
        position=position,
        first=_starts_of_runs(*(key[order] for key in keys))[position],
        entry=entry,
        stratum=spell.stratum,
        weight=xp.ones(rows) if spell.weight is None else spell.weight,
    )


def totals_at(values: Array, places: Array) -> Array:
    """Return the total of the values at each place, with their shape. The place -1 is dropped."""
    if traced(values, places):
        return jax.ops.segment_sum(values, places, len(values))
    if values.ndim > 1:
        return np.stack([totals_at(column, places) for column in values.T]).T
    return np.bincount(places + 1, values, len(values) + 1)[1:]


def _picked(values: Array, places: Array) -> Array:
    """Return `values[places]`. NumPy is faster by columns, and leaves the columns contiguous."""
    if traced(values, places):
        return jnp.asarray(values)[places]
    return values.T.take(places, axis=-1).T


def _picked_or_zero(values: Array, places: Array) -> Array:
    """Return `values[places]`, with zero for the place -1."""
    present = (places >= 0).reshape(-1, *[1] * (values.ndim - 1))
    return namespace(values, places).where(present, _picked(values, places), 0.0)


def scaled(factors: Array, values: Array) -> Array:
    """Return each row of the values times its factor."""
    return factors.reshape(-1, *[1] * (values.ndim - 1)) * values


def tied(values: Array, slot: Slot) -> Array:
    """Return for each row the sum over the rows with its stratum and time."""
    return _picked(totals_at(values, slot.first), slot.first)


# By running sums


def at_risk(values: Array, slot: Slot) -> Array:
    """Return at each row's time the sum over the rows at risk.

    It runs backward, so that without strata or late entry nothing is subtracted.
    """
    changes = totals_at(values, slot.first)
    if slot.entry is not None:
        changes -= totals_at(values, slot.entry - 1)
    return _picked(changes[::-1].cumsum(axis=0)[::-1], slot.first)


def while_at_risk(values: Array, slot: Slot) -> Array:
    """Return for each row the sum over the rows at whose times it is at risk."""
    running = totals_at(values, slot.first).cumsum(axis=0)
    if slot.entry is None:
        return _picked(running, slot.first)
    return _picked(running, slot.first) - scaled(slot.entry > 0, _picked(running, slot.entry - 1))


# By blocks. At level k, the position p lies in the block p // 2^k.


def _end_blocks(slot: Slot, level: int | Array) -> tuple[Array, Array]:
    """Return the blocks of one level at the left and right of each row's range, or -1 for none.

    They are those inside the range whose block at the next level is not. So over all the levels,
    they cover the range exactly once.
    """
    assert slot.entry is not None
    xp = namespace(slot, level)
    low = (slot.entry + (1 << level) - 1) >> level
    high = (slot.first + 1) >> level  # the blocks inside are low, ..., high - 1
    left = xp.where((low < high) & (low % 2 == 1), low, -1)
    right = xp.where((low < high) & (high % 2 == 1), high - 1, -1)
    return left, right


def _sum_over_levels(part: Callable[[int | Array], Array], values: Array, slot: Slot) -> Array:
    levels = (len(values) + 1).bit_length()
    if traced(values, slot):
        zeros = jnp.zeros_like(values)
        return jax.lax.fori_loop(0, levels, lambda level, total: total + part(level), zeros)
    return sum((part(level) for level in range(1, levels)), part(0))


def at_risk_by_blocks(values: Array, slot: Slot) -> Array:
    """Return what `at_risk` does, with no subtraction."""

    def at_level(level: int | Array) -> Array:
        left, right = _end_blocks(slot, level)
        by_block = totals_at(values, left) + totals_at(values, right)
        return _picked(by_block, slot.first >> level)

    return _sum_over_levels(at_level, values, slot)


def while_at_risk_by_blocks(values: Array, slot: Slot) -> Array:
    """Return what `while_at_risk` does, with no subtraction."""

    def at_level(level: int | Array) -> Array:
        left, right = _end_blocks(slot, level)
        by_block = totals_at(values, slot.first >> level)
        return _picked_or_zero(by_block, left) + _picked_or_zero(by_block, right)

    return _sum_over_levels(at_level, values, slot)
