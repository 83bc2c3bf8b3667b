"""What a fit returns."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import confidence_level
from .._jax import Array, Tree, namespace, real
from .layout import Layout, as_arrays
from .newton import Status

if TYPE_CHECKING:
    import pandas as pd


class Solution(NamedTuple):
    """A solver's flat result. `theta` and `cov` are NaN where the status is not zero."""

    theta: Array
    cov: Array
    last: Array
    status: Array
    steps: Array
    jacobian: Array
    meat: Array
    count: Array
    j_stat: Array = None
    fault: Array = None  # the row and the equation to blame for a failure; -1 for none

    def failing(self, where: Array, status: Status) -> "Solution":
        """Mark converged fits as failed."""
        xp = namespace(self, where)
        return self._replace(
            status=xp.where(where & (self.status == 0), int(status), self.status)
        ).masked()

    def masked(self) -> "Solution":
        # A product, so that the derivative of a failed fit is NaN too, and not zero.
        xp = namespace(self)
        mask = xp.where(self.status == 0, 1.0, np.nan).astype(self.theta.dtype)
        return self._replace(
            theta=self.theta * mask[..., None],
            cov=self.cov * mask[..., None, None],
            j_stat=None if self.j_stat is None else self.j_stat * mask,
        )


def explain(status: Array, fault: Array, of: str = "") -> str:
    """A status in words, with the row and the equation at fault if they are known."""
    message = Status(int(status)).message
    row, equation = (-1, -1) if fault is None else map(int, fault)
    if row < 0:
        return message
    place = f"row {row}{of}" if equation < 0 else f"row {row}{of}, equation {equation}"
    return f"{message}. The first at fault is {place}, counting from 0"


def standard_errors(cov: Array) -> Array:
    if not isinstance(cov, jax.core.Tracer):
        return np.sqrt(np.maximum(np.asarray(cov).diagonal(0, -2, -1), 0.0))
    variance = jnp.diagonal(cov, 0, -2, -1)
    flat = variance <= 0  # where the root's derivative would be infinite
    return jnp.where(flat, 0.0, jnp.sqrt(jnp.where(flat, 1.0, variance)))


def _fields(solution: Solution, layout: Layout) -> dict[str, Tree]:
    count = solution.count[..., None, None]
    return {
        "params": layout.unflatten(solution.theta),
        "se": layout.unflatten(standard_errors(solution.cov)),
        "cov": solution.cov,
        "status": solution.status.astype("int32"),
        "steps": solution.steps.astype("int32"),
        "last": layout.unflatten(solution.last),
        "bread": -solution.jacobian / count,
        "meat": solution.meat / count,
        "nobs": solution.count,
        "j_stat": solution.j_stat,
        "fault": None if solution.fault is None else solution.fault.astype("int32"),
    }


# `jax.device_put` takes longer than a small fit does, so a loop of fits gets a compiled one.
LOOP = 100
_seen: Counter[Layout] = Counter()


@partial(jax.jit, static_argnums=(1, 2))
def _unpacked(packed: Array, shapes: tuple[Any, ...], layout: Layout) -> dict[str, Tree]:
    parts, start = [], 0
    for shape in shapes:
        size = 0 if shape is None else math.prod(shape)
        parts.append(None if shape is None else packed[start : start + size].reshape(shape))
        start += size
    return _fields(Solution(*parts), layout)


def _name(path: str, place: tuple[int, ...]) -> str:
    name = (
        path if path[:1].isalpha() or path[:1] == "_" else ".".join(filter(None, ("params", path)))
    )
    return f"{name}{list(place)}" if place else name


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Estimate:
    """A root and its sandwich covariance. It is a pytree; in a batch each field gains a first axis.

    Attributes:
        params: The estimate, shaped like `init`. NaN if the fit failed.
        se: Its standard errors, likewise.
        cov: The covariance of the flattened parameters; dict keys are in sorted order.
        status: A `Status` code; 0 is converged.
        steps: The number of Newton steps.
        last: The last iterate, kept even if the fit failed.
        bread: A, the mean of -∂ψ/∂θ.
        meat: B, the mean of ψψ'. Without over-identification, `cov` is A⁻¹ B A⁻ᵀ / `nobs`.
        nobs: The number of rows of non-zero weight, or the sum of frequency weights.
        j_stat: Hansen's J, if there are more equations than parameters, and else None.
        backend: "native" or "xla", whichever summed the rows.
        fault: The first row and equation that are not finite, counted from 0, or -1 for none.
    """

    params: Tree
    se: Tree
    cov: Array
    status: Array
    steps: Array
    last: Tree
    bread: Array
    meat: Array
    nobs: Array
    j_stat: Array
    backend: str = field(metadata={"static": True})
    fault: Array = None

    @classmethod
    def _of(cls, solution: Solution, layout: Layout, backend: str) -> "Estimate":
        if isinstance(solution.theta, jax.Array):
            return cls(**_fields(solution, layout), backend=backend)
        _seen[layout] += 1
        if solution.status.ndim or _seen[layout] < LOOP:
            return cls(**jax.device_put(_fields(solution, layout)), backend=backend)
        shapes = tuple(None if x is None else x.shape for x in solution)
        packed = np.concatenate([x.ravel() for x in solution if x is not None], dtype=real())
        return cls(**_unpacked(packed, shapes, layout), backend=backend)

    @property
    def converged(self) -> Array:
        return self.status == 0

    @property
    def message(self) -> str:
        """The status in words; for a batch, how many fits ended each way."""
        status = np.ravel(self.status)
        faults = (
            np.full((len(status), 2), -1) if self.fault is None else np.reshape(self.fault, (-1, 2))
        )
        if not np.ndim(self.status):
            return explain(status[0], faults[0])
        codes, firsts, counts = np.unique(status, return_index=True, return_counts=True)
        return "\n".join(
            f"{count}: {explain(code, faults[first], f' of data set {first}')}"
            for code, first, count in zip(codes, firsts, counts, strict=True)
        )

    @property
    def j_pvalue(self) -> Array:
        """The p-value of Hansen's test that all the equations hold; None if none is spare."""
        if self.j_stat is None:
            return None
        return jax.scipy.special.gammaincc(
            (self.bread.shape[-2] - self.bread.shape[-1]) / 2, self.j_stat / 2
        )

    def conf_int(self, alpha: float = 0.05) -> tuple[Tree, Tree]:
        """The lower and upper Wald limits, each shaped like `params`."""
        z = jax.scipy.special.ndtri((1 + confidence_level(alpha)) / 2)
        return (
            jax.tree.map(lambda x, se: x - z * se, self.params, self.se),
            jax.tree.map(lambda x, se: x + z * se, self.params, self.se),
        )

    def table(self, alpha: float = 0.05) -> "pd.DataFrame":
        """A row for each parameter, named by its place in the pytree, as "beta[1]".

        The columns are estimate, se, statistic, p_value, lower and upper. A batch has a row for
        each data set and parameter.
        """
        from .._tables import parameter_table

        batch = np.shape(self.status)
        paths = jax.tree.leaves_with_path(self.params)
        names = [
            _name(jax.tree_util.keystr(path, simple=True, separator="."), place)
            for path, leaf in paths
            for place in np.ndindex(leaf.shape[len(batch) :])
        ]
        layout = Layout.of(self.params, len(batch))
        return parameter_table(names, layout.flatten(self.params), layout.flatten(self.se), alpha)

    def transform(self, function: Callable[[Tree], Tree]) -> "Estimate":
        """The estimate of `function(params)`, with its covariance by the delta method."""
        if jnp.ndim(self.status):
            return jax.vmap(lambda one: one.transform(function))(self)
        source = Layout.of(self.params)
        target = Layout.of(as_arrays(function(self.params)))

        def flat(theta: Array) -> Any:
            return jnp.asarray(target.flatten(as_arrays(function(source.unflatten(theta)))))

        theta = jnp.asarray(source.flatten(self.params))
        gradient = jax.jacfwd(flat)(theta)
        cov = gradient @ self.cov @ gradient.T
        value = jnp.where(self.converged, flat(theta), jnp.nan)
        params, se = target.unflatten(value), target.unflatten(standard_errors(cov))
        return replace(self, params=params, se=se, cov=cov, last=function(self.last))
