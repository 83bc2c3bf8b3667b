"""One data set inside an XLA program. It runs on any device and under any transformation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp

from ..._jax import full_precision, real
from ..._types import Array, Tree
from ...parallel import on_accelerator
from .. import newton
from ..data import Operands, count_of
from ..equations import Equations
from ..linalg import choose, zeros_beside
from ..meshes import vary_like
from ..newton import RUNNING, State, StoppingRule, Sums
from ..result import Solution
from ..units import outer_sum
from .base import Backend, Carry, UnitFunction

# XLA may hold a Jacobian for every row at once, so larger jobs go a block of rows at a time. These
# are the numbers in a block.
CPU_BLOCK = 2**15
DEVICE_BLOCK = 2**24


@dataclass(frozen=True, eq=False)
class XlaBackend(Backend):
    """Sums rows by `vmap`, and loops by `lax.while_loop`."""

    xp: ClassVar[ModuleType] = jnp

    psi: Equations
    operands: Operands

    # The data

    @property
    def count(self) -> Array:
        rows = len(self.operands.rows[0])
        return jnp.asarray(count_of(rows, self.weights, self.frequency), real())

    @property
    def weights(self) -> Array | None:
        return self.operands.weights

    @property
    def frequency(self) -> bool:
        return self.operands.frequency

    def reweighted(self, weights: Array) -> "XlaBackend":
        return self._on(self.operands.rows, weights)

    def operands_of(self, member: int) -> Operands:
        return self.operands

    def for_each_member(self, theta: Array) -> Array:
        return jnp.asarray(theta)

    def _on(self, rows: Sequence[Array], weights: Array | None) -> "XlaBackend":
        return XlaBackend(self.psi, replace(self.operands, rows=list(rows), weights=weights))

    # Passes over the rows

    def unweighted_values(self, theta: Array) -> Array:
        """Return ψ at every row. A row of zero weight may hold anything, and gives no NaN."""
        rows = self.operands.rows
        weights = self.weights
        if self.psi.coupled:
            values = self.psi(theta, rows, self.operands.args)
        else:
            if weights is not None:
                rows = [_without_unused_gaps(jnp.asarray(leaf), weights) for leaf in rows]
            values = jax.vmap(self.psi, (None, 0, None))(theta, rows, self.operands.args)
        if weights is None:
            return values
        return jnp.where((weights == 0)[:, None] & ~jnp.isfinite(values), 0.0, values)

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights[:, None]

    def values(self, theta: Array) -> Array:
        return self._weighted(self.unweighted_values(theta))

    def score(self, theta: Array) -> Array:
        """Return the weighted sum of ψ alone."""
        return self.values(theta).sum(axis=0)

    def logliks(self, first: Array, second: Array, wanted: Array | None = None) -> Array:
        assert self.psi.loglik is not None
        total = XlaBackend(self.psi.loglik, self.operands).score
        return jnp.concatenate([total(first), total(second)])

    def sums(self, theta: Array, wanted: Array | None = None) -> Sums:
        return self._traced_once(self.operands, theta)

    @cached_property
    def _traced_once(self) -> Callable[[Operands, Array], Sums]:
        psi = self.psi

        @full_precision()
        def sums(operands: Operands, theta: Array) -> Sums:
            return XlaBackend(psi, operands)._sums_in_blocks(theta)

        return psi.once("sums by XLA", lambda: jax.jit(sums))

    def _sums_in_blocks(self, theta: Array) -> Sums:
        rows = len(self.operands.rows[0])
        numbers = DEVICE_BLOCK if on_accelerator() else CPU_BLOCK
        size = max(64, numbers // (self.psi.count * self.psi.layout.size))
        if self.psi.coupled or rows <= 2 * size:
            return self._sums_at_once(theta)
        count = rows // size
        by_row = (self.operands.rows, self.weights)
        blocks = jax.tree.map(
            lambda leaf: leaf[: count * size].reshape(count, size, *leaf.shape[1:]), by_row
        )
        parts = jax.lax.map(lambda block: self._on(*block)._sums_at_once(theta), blocks)
        total = jax.tree.map(lambda part: part.sum(axis=0), parts)
        if rows % size:
            rest = jax.tree.map(lambda leaf: leaf[count * size :], by_row)
            total = jax.tree.map(jnp.add, total, self._on(*rest)._sums_at_once(theta))
        return total

    def _sums_at_once(self, theta: Array) -> Sums:
        def score_and_values(at: Array) -> tuple[Array, Array]:
            values = self.unweighted_values(at)
            return self._weighted(values).sum(axis=0), values

        numbers = len(self.operands.rows[0]) * self.psi.count * len(theta)
        if self.psi.coupled and numbers > DEVICE_BLOCK // 4:
            # Its rows cannot be split into blocks, so the parameters go one at a time.
            _, slope, values = jax.linearize(score_and_values, theta, has_aux=True)
            jacobian = jax.lax.map(slope, jnp.eye(len(theta), dtype=theta.dtype)).T
        else:
            jacobian, values = jax.jacfwd(score_and_values, has_aux=True)(theta)
        weighted = self._weighted(values)
        meat = outer_sum(weighted, values if self.frequency else weighted)
        return Sums(weighted.sum(axis=0), jacobian, meat)

    def map_units(
        self,
        function: UnitFunction,
        theta: Array,
        unit_of_row: Array | None,
        matrix: Array,
        wanted: Array,
    ) -> Array:
        by_row = (self.operands.rows, self.weights)

        def parts(row: Tree) -> tuple[Array, Array]:
            alone = self._on(*jax.tree.map(lambda leaf: leaf[None], row))
            sums = alone._sums_at_once(theta)
            return sums.score, sums.jacobian

        if unit_of_row is None:
            return jax.lax.map(lambda row: function(*parts(row), matrix), by_row, batch_size=256)

        def add_row(totals: Tree, row_and_end: Tree) -> tuple[Tree, Array]:
            row, ends_unit = row_and_end
            totals = jax.tree.map(jnp.add, totals, parts(row))
            zeros = jax.tree.map(jnp.zeros_like, totals)
            score, jacobian = choose(ends_unit, totals, zeros)
            return choose(ends_unit, zeros, totals), function(score, jacobian, matrix)

        # The rows go backward, so that each unit ends at its first row.
        order = jnp.argsort(unit_of_row)[::-1]
        ends_unit = jnp.diff(jnp.asarray(unit_of_row)[order], append=-1) != 0
        ordered = jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], by_row)
        equations = self.psi.count
        nothing = (zeros_beside(theta, equations), zeros_beside(theta, equations, len(theta)))
        _, results = jax.lax.scan(add_row, vary_like(nothing, self.operands), (ordered, ends_unit))
        return results[jnp.argsort(order)]

    def first_fault(self, theta: Array, wanted: Array, otherwise: Array) -> Array:
        def search() -> Array:
            value, slope = jax.jvp(self.unweighted_values, (theta,), (jnp.ones_like(theta),))
            is_bad = ~jnp.isfinite(value * value + slope)
            if self.weights is not None:
                is_bad &= (self.weights != 0)[:, None]
            place = jnp.stack(jnp.divmod(jnp.argmax(is_bad.ravel()), self.psi.count))
            return jnp.where(is_bad.any(), place.astype(otherwise.dtype), otherwise)

        return jax.lax.cond(wanted, search, lambda: otherwise)

    # Loops

    def loop(
        self, is_going: Callable[[Carry], Array], step: Callable[[Carry], Carry], first: Carry
    ) -> Carry:
        return jax.lax.while_loop(is_going, step, vary_like(first, self.operands))

    def newton(
        self, start: Array, rule: StoppingRule, sums_at: Callable[[Array], Sums] | None = None
    ) -> tuple[State, Sums]:
        def step(old: tuple[State, Sums]) -> tuple[State, Sums]:
            sums = (sums_at or self.sums)(old[0].trial)
            return newton.advance(old[0], sums, rule), sums

        state = newton.begin(start)
        no_sums = Sums(state.step, state.cov, state.cov)
        with jax.named_scope("newton"):  # by which a profile, or `make gpu-check`, finds the loop
            return self.newton_loop(lambda old: old[0].status == RUNNING, step, (state, no_sums))

    def newton_loop(
        self, is_going: Callable[[Carry], Array], step: Callable[[Carry], Carry], first: Carry
    ) -> Carry:
        """Run the loop of Newton's steps, which a subclass may cut short."""
        return self.loop(is_going, step, first)

    def first_success(
        self,
        attempt: Callable[..., Solution],
        *,
        choices: Sequence[int],
        wants_another: Callable[[Solution], Array],
        inputs: tuple[Tree, ...],
        keeps_last: bool = False,
    ) -> Solution:
        # The choice is traced, so that the attempt is compiled once and not once for each.
        def step(old: tuple[Array, Solution]) -> tuple[Array, Solution]:
            tried, best = old
            choice = jnp.select([tried == i for i in range(len(choices))], list(map(int, choices)))
            found = attempt(self, choice, *inputs)
            return tried + 1, choose((tried == 0) | (found.status == 0) | keeps_last, found, best)

        def is_going(old: tuple[Array, Solution]) -> Array:
            tried, best = old
            return (tried == 0) | (wants_another(best) & (tried < len(choices)))

        theta = jnp.zeros(self.psi.layout.size, real())
        nothing = Solution.unsolved(theta, len(theta))._replace(j_stat=None, first_step=None)
        if self.psi.loglik is not None:
            nothing = nothing._replace(loglik=nothing.count)
        first: tuple[Array, Solution] = (jnp.asarray(0), nothing)
        return self.loop(is_going, step, first)[1]

    def map_members(self, function: Callable[..., Array], *inputs: Tree) -> Array:
        return function(*inputs)


def _without_unused_gaps(leaf: Array, weights: Array) -> Array:
    """Fill the gaps in rows of zero weight from a row that is used.

    Masking ψ afterward would not keep their NaN out of a gradient.
    """
    if leaf.dtype.kind != "f":
        return leaf
    column = (-1,) + (1,) * (leaf.ndim - 1)
    is_model = jnp.arange(len(leaf)) == jnp.argmax(weights != 0)
    model = jnp.where(is_model.reshape(column), leaf, 0.0).sum(axis=0)
    return jnp.where((weights == 0).reshape(column) & ~jnp.isfinite(leaf), model, leaf)
