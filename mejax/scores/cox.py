"""Cox's (1972) partial likelihood, as score residuals that sum to its score.

With risk r, covariates d, and sums over the rows at risk, R(t) = Σ r and ē(t) = Σ r d / R(t):

    ψ_i = event_i (d_i - ē(t_i)) - r_i Σ over the events while i is at risk of (d_i - ē) / R

Every sum over time is a cumulative sum, so the cost is linear once the times are sorted. The sums
run in NumPy or in JAX. With them held fixed, the derivative of Σ ψ_i is still the whole Jacobian.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree, frozen_tree, namespace, static, traced
from . import poisson
from .outcome import Outcome
from .row import Monomials, Nodes, Row, is_linear

TIES = ("efron", "breslow")


class Spell(NamedTuple):
    """A row is at risk on (start, stop]. Without a start, it is from the beginning."""

    stop: Array
    start: Array = None
    stratum: Array = None
    weight: Array = None


class Slot(NamedTuple):
    """A row's place when all are sorted by stratum and time."""

    position: Array
    first: Array  # of the rows with its stratum and time
    entry: Array  # the first position at whose time it is at risk, or None if that is always 0
    stratum: Array
    weight: Array


class Pieces(NamedTuple):
    event: Array
    d: Array
    risk: Array
    moment: Array  # the risk times d
    weight: Array


class Context(NamedTuple):
    """What a row's score residual needs of the others."""

    event: Array
    mean: Array  # ē at its event
    hazard: Array  # Σ 1/R over the events while it is at risk
    drift: Array  # Σ ē/R over the same


def slots(spell: Spell) -> Slot:
    xp, n = namespace(spell), len(spell.stop)
    key, since = spell.stop, spell.start
    if spell.stratum is not None:  # ranks, so that a stratum and a time make one number
        times, level = xp.sort(key), spell.stratum.astype(int) * (n + 1)
        since = level if since is None else level + xp.searchsorted(times, since, "right")
        key = level + xp.searchsorted(times, key, "right")
    order = xp.argsort(key)
    position, ordered = xp.argsort(order), key[order]
    return Slot(
        position=position,
        first=xp.searchsorted(ordered, ordered, "left")[position],
        entry=None if since is None else xp.searchsorted(ordered, since, "right"),
        stratum=spell.stratum,
        weight=xp.ones(n) if spell.weight is None else spell.weight,
    )


def _gathered(values: Array, places: Array) -> Array:
    """The total at each position. A place before the first is dropped."""
    if traced(values, places):
        return jax.ops.segment_sum(values, places, len(values))
    if values.ndim > 1:
        return np.stack([_gathered(column, places) for column in values.T]).T
    return np.bincount(places + 1, values, len(values) + 1)[1:]


def _picked(values: Array, places: Array) -> Array:
    """`values[places]`. NumPy is faster a column at a time, and leaves the columns contiguous."""
    return values[places] if traced(values, places) else values.T.take(places, axis=-1).T


def _times(weight: Array, values: Array) -> Array:
    return weight.reshape(-1, *[1] * (values.ndim - 1)) * values


def at_risk(values: Array, slot: Slot) -> Array:
    """At each row's time, the sum over the rows at risk. It runs backward, for accuracy."""
    changes = _gathered(values, slot.first)
    if slot.entry is not None:
        changes -= _gathered(values, slot.entry - 1)
    return _picked(changes[::-1].cumsum(axis=0)[::-1], slot.first)


def while_at_risk(values: Array, slot: Slot) -> Array:
    """For each row, the sum over the rows at whose times it is at risk."""
    running = _gathered(values, slot.first).cumsum(axis=0)
    if slot.entry is None:
        return _picked(running, slot.first)
    return _picked(running, slot.first) - _times(slot.entry > 0, _picked(running, slot.entry - 1))


def _tied(values: Array, slot: Slot) -> Array:
    return _picked(_gathered(values, slot.first), slot.first)


class Steps(NamedTuple):
    """Each event is one step of the hazard. Under Efron's rule, tied events leave one by one."""

    slot: Slot
    event: Array  # 1 for an event of non-zero weight
    weight: Array  # of the row
    share: Array  # of the step: the mean weight of the tied events
    gone: Array  # the fraction of them that have left; None for Breslow's rule

    @classmethod
    def of(cls, event: Array, weight: Array, slot: Slot, efron: bool) -> "Steps":
        xp = namespace(event, weight, slot)
        event = xp.where(weight != 0, event, 0.0)
        count = xp.maximum(_tied(event, slot), 1.0)
        if not efron or (xp is np and count.max() == 1):  # without ties the two rules are one
            return cls(slot, event, weight, event * weight, None)
        counted = _gathered(event, slot.position).cumsum()
        before = xp.where(slot.first > 0, counted[slot.first - 1], 0.0)
        gone = event * (counted[slot.position] - before - 1) / count
        return cls(slot, event, weight, event * _tied(event * weight, slot) / count, gone)

    def total(self, values: Array) -> Array:
        """The weighted sum over each step's risk set."""
        values = _times(self.weight, values)
        total = at_risk(values, self.slot)
        if self.gone is None:
            return total
        return total - _times(self.gone, _tied(_times(self.event, values), self.slot))

    def exposure(self, values: Array) -> Array:
        """For each row, the sum over the steps at which it is at risk."""
        total = while_at_risk(values, self.slot)
        if self.gone is None:
            return total
        return total - _times(self.event, _tied(_times(self.gone, values), self.slot))

    def at_event(self, values: Array) -> Array:
        """For each event, the mean over the steps that it is tied with."""
        values = _times(self.event, values)
        if self.gone is None:
            return values
        count = namespace(self).maximum(_tied(self.event, self.slot), 1.0)
        return _times(self.event / count, _tied(values, self.slot))

    def risk_set(self, risk: Array) -> Array:
        """R at each step. It is NaN if negative, so that Newton shortens a step that goes there."""
        total, xp = self.total(risk), namespace(self, risk)
        return xp.where(self.event > 0, xp.where(total > 0, total, np.nan), 1.0)


@frozen_tree
class Cox(Outcome):
    coupled: ClassVar[bool] = True

    efron: bool = static(default=True)

    @property
    def description(self) -> str:
        return "Cox regression"

    def pieces(self, beta: Array, row: Row, nodes: Nodes) -> Tree:
        risk = jnp.exp(row.predictors(beta, nodes))
        d = row.design(nodes.weights @ nodes.features)
        return Pieces(row.y, d, nodes.weights @ risk, row.averaged(risk, nodes), jnp.ones(()))

    def can_correct(self, monomials: Monomials | None) -> bool:
        return is_linear(monomials)

    def corrected(self, beta: Array, row: Row) -> Tree:
        """Nakamura (1992): r = exp(d'β - k'Sk/2), and in the sums d moves by -Sk."""
        risk, tilted = poisson.exponential(beta, row)
        return Pieces(row.y, row.design(row.w), risk, risk * tilted, jnp.ones(()))

    def weighted(self, pieces: Tree, weight: Array) -> Tree:
        return pieces._replace(weight=weight * pieces.weight)

    def arranged(self, place: Any) -> Slot:
        return slots(place)

    def resampled(self, place: Slot, copies: Array) -> Slot:
        return place._replace(weight=place.weight * copies)

    def contexts(self, pieces: Tree, place: Slot) -> Context:
        size: Array
        # A mean over the levels of a label leaves the event off by rounding.
        event, risk, moment, size = pieces.event.round(), pieces.risk, pieces.moment, 1.0
        if place.stratum is not None:  # one stratum's rounding must not swamp another's sums
            size = _gathered(abs(risk), place.stratum)[place.stratum]
            risk, moment = risk / size, moment / size[:, None]
        steps = Steps.of(event, pieces.weight * place.weight, place, self.efron)
        total = steps.risk_set(risk)
        hazard, mean = steps.share / total, steps.total(moment) / total[:, None]
        drift = steps.exposure(_times(hazard, mean))
        return Context(
            event=steps.event,
            mean=steps.at_event(mean),
            hazard=steps.exposure(hazard) / size,
            drift=drift if place.stratum is None else drift / size[:, None],
        )

    def in_context(self, pieces: Tree, context: Tree) -> Array:
        expected = context.hazard * pieces.moment - pieces.risk * context.drift
        return pieces.weight * (context.event * pieces.d - context.mean - expected)

    def combine(self, pieces: Tree, place: Slot) -> Array:
        return jax.vmap(self.in_context)(pieces, self.contexts(pieces, place))

    def log_likelihood(self, pieces: Pieces, place: Slot) -> float:
        steps = Steps.of(pieces.event, place.weight, place, self.efron)
        own = steps.event * steps.weight * np.log(pieces.risk)
        return (own - steps.share * np.log(steps.risk_set(pieces.risk))).sum()


def hazard_steps(event: Array, risk: Array, weight: Array, slot: Slot) -> Array:
    """Each row's step in Breslow's baseline hazard."""
    steps = Steps.of(event, weight * slot.weight, slot, efron=False)
    return steps.share / steps.risk_set(risk)
