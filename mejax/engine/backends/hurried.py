"""A back end that does not let a few fits hold up their batch.

Under `vmap` every member makes as many passes as the slowest, and a data set with no root can take
a thousand. So these loops leave the last few unfinished, with the status `RUNNING`, and the caller
fits those again from the start, as a small batch. What a fit gives never depends on its batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ..._types import Array, Tree
from ..newton import RUNNING
from ..result import Solution
from .base import Carry
from .xla_solver import XlaSolver

# The loop ends once the members have waited for this many passes on average. Healthy fits finish
# within a few passes of each other, and a small batch costs a compilation.
PATIENCE = 6

# The mean over the members of the `vmap` around it. Unlike `lax.pmean` it needs no named axis, so
# it can be traced before the `vmap` is known.
_batch_mean = Primitive("mejax_batch_mean")
_batch_mean.def_impl(lambda value: value)
_batch_mean.def_abstract_eval(lambda value: value)
batching.primitive_batchers[_batch_mean] = lambda values, axes: (values[0].mean(axes[0]), None)
mlir.register_lowering(_batch_mean, lambda context, value: [value])


@dataclass(frozen=True, eq=False)
class HurriedSolver(XlaSolver):
    """Ends Newton's loop when few members are left in it, and tries no rescue."""

    def newton_loop(
        self, is_going: Callable[[Carry], Array], step: Callable[[Carry], Carry], first: Carry
    ) -> Carry:
        def counting(old: tuple[Carry, Array]) -> tuple[Carry, Array]:
            carry, waited = old
            new = step(carry)
            # Under `vmap` a finished member takes this step too, and the result is dropped.
            is_idle = ~is_going(carry)
            return new, waited + _batch_mean.bind(is_idle.astype(np.float32))

        def is_worth_waiting(old: tuple[Carry, Array]) -> Array:
            carry, waited = old
            return is_going(carry) & (waited < PATIENCE)

        not_waited: tuple[Carry, Array] = (first, jnp.zeros((), np.float32))
        return self.loop(is_worth_waiting, counting, not_waited)[0]

    def first_success(
        self,
        attempt: Callable[..., Solution],
        *,
        choices: Sequence[int],
        wants_another: Callable[[Solution], Array],
        inputs: tuple[Tree, ...],
        keeps_last: bool = False,
    ) -> Solution:
        found = attempt(self, choices[0], *inputs)
        return found._replace(
            status=jnp.where(wants_another(found), np.int8(RUNNING), found.status)
        )
