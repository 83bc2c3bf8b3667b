"""The XLA back end as the solver has it, whose sums are never differentiated.

So on an accelerator they can come from the compiler's graph of scalars, which moves less memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp

from ..._jax import real
from ..._types import Array
from ...compiler import Unsupported, XlaSums, attempt, switched_on
from ...parallel import on_accelerator
from ..data import Operands
from ..equations import Equations
from ..newton import Sums
from .xla import XlaBackend

MAX_STORED = 2**28  # numbers; a larger data set is summed a block of rows at a time


@dataclass(frozen=True, eq=False)
class XlaSolver(XlaBackend):
    """Make one with `of`, outside any loop.

    Attributes:
        flat_sums: The compiler's sums as a function of θ, if they are to be used.
    """

    flat_sums: Callable[[Array], Array] | None = None

    @classmethod
    def of(cls, psi: Equations, operands: Operands) -> Self:
        """Return the solver's back end, with the data laid out for its passes."""
        if psi.coupled or not on_accelerator() or not switched_on():
            return cls(psi, operands)
        sums = _scalar_sums(psi, operands.weights is not None, operands.frequency)
        if isinstance(sums, Unsupported):
            return cls(psi, operands)
        if sums.arrangement.stored * len(operands.rows[0]) > MAX_STORED:
            return cls(psi, operands)
        given = zip([*operands.rows, *operands.args], psi.avals[1:], strict=True)
        arrays = [jnp.asarray(array, kind.dtype) for array, kind in given]
        if operands.weights is not None:
            arrays.append(jnp.asarray(operands.weights, real()))
        traced_once = psi.once(sums, lambda: jax.jit(sums.__call__))
        return cls(psi, operands, partial(traced_once, data=sums.lay_out(arrays)))

    def sums(self, theta: Array, wanted: Array | None = None) -> Sums:
        if self.flat_sums is None:
            return super().sums(theta, wanted)
        equations = self.psi.count
        ends = [equations, equations * (1 + len(theta))]
        score, jacobian, meat = jnp.split(self.flat_sums(theta), ends)
        return Sums(score, jacobian.reshape(equations, -1), meat.reshape(equations, equations))


def _scalar_sums(psi: Equations, weighted: bool, frequency: bool) -> XlaSums | Unsupported:
    frequency = weighted and frequency
    arrange = partial(XlaSums, psi.program, psi.avals, len(psi.row), weighted, frequency)
    return psi.once(("scalar sums", weighted, frequency), lambda: attempt(arrange))
