"""A runner for the first sweep of a study on the devices, which `parallel.Sweeps` describes."""

from dataclasses import dataclass, field, replace

import jax.numpy as jnp

from .._types import Array, Tree
from ..tracing import Arguments
from .equations import EstimatingFunction
from .newton import RUNNING
from .runner import SingleRunner
from .solve import Fitted, Request


@dataclass(eq=False)
class HurriedRunner(SingleRunner):
    """Fits one member of a `vmap`, and may leave any stage unfinished if the others are done.

    Attributes:
        statuses: That of each solve so far. A runner on prepared data adds to the same list.
    """

    statuses: list[Array] = field(default_factory=list)

    @property
    def is_unfinished(self) -> Array:
        """Whether any solve was cut short, so that none of this runner's fits may be used."""
        return (jnp.array(self.statuses) == RUNNING).any()

    def _solve(
        self, psi: EstimatingFunction, start: Tree, args: Arguments, request: Request
    ) -> Fitted:
        request = replace(request, strategy=replace(request.strategy, hurries=True))
        fitted = super()._solve(psi, start, args, request)
        self.statuses.append(fitted.solution.status)
        return fitted
