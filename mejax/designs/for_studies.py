"""What a study may ask of a design, beyond its public members."""

import jax
import jax.numpy as jnp

from .._types import Array, Tree
from ..engine import Layout, Truth
from ..tracing import run_compiled
from ._base import NUISANCE, Design, Population
from ._grid import Grid, Level, as_level, check_size

__all__ = [
    "NUISANCE",
    "Grid",
    "Level",
    "Population",
    "as_level",
    "as_saved",
    "check_size",
    "exponentiated_by",
    "form_of_truth",
    "has_finite_variance",
    "has_independent_rows",
    "nuisance_jacobian",
    "quadrature",
    "traced_sample",
    "true_values",
    "working_bytes_of",
]


def form_of_truth(design: Design) -> Truth:
    """Return the structure and the names of the truth, by which estimates are matched to it."""
    return design._form_of_truth()


def true_values(design: Design) -> Array:
    """Return the truth as one vector, in the order of the design's terms."""
    return Layout.of(design.truth).flatten(design.truth)


def has_independent_rows(design: Design) -> bool:
    """Return whether the design draws a row at a time."""
    return design._has_independent_rows


def traced_sample(design: Design, key: Array, n: int) -> Tree:
    """Return one data set with no checks and no `jit`, for a caller that is being traced."""
    return design._sample(key, n)


def working_bytes_of(design: Design, n: int) -> int:
    """Return about how much memory one replicate takes, if its methods are no sums over rows."""
    return design._working_bytes(n)


def as_saved(design: Design, saved: dict[str, object], methods: list[str]) -> tuple[Design, str]:
    """Return the design with which a saved study goes on, given the description that it holds.

    The second result says what these methods then go without, and is empty if nothing.
    """
    return design._as_saved(saved, methods)


def quadrature(design: Design, resolution: float, is_built_in: bool) -> Population | None:
    """Return rows and weights that integrate over the design, or None if it has no such rule.

    `is_built_in` says that the score is one of mejax's own, which needs fewer nodes.
    """
    return run_compiled(lambda traced: traced._population(resolution, is_built_in), design)


def exponentiated_by(design: Design, method: str) -> str | None:
    """Return the `Method.exponentiates` of one of the design's methods."""
    return design._exponentiated_by(method)


def has_finite_variance(design: Design, exponentiated: str | None, limit: Array) -> Array:
    """Return whether the moments exist that a score needs, if it converges to this limit."""

    def compute(traced: Design, at: Array) -> Array:
        return jnp.asarray(traced._has_finite_variance(exponentiated, at))

    return run_compiled(compute, design, limit)


def nuisance_jacobian(design: Design, gamma: Array, layout: Layout) -> Array | None:
    """Return the derivative of the literature's nuisance parameters in those of the stack.

    It is None if they are the same. `gamma` is the stack's, as a vector with this layout.
    """

    def compute(traced: Design, at: Array) -> Array | None:
        return jax.jacfwd(lambda flat: traced._published_nuisance(layout.unflatten(flat)))(at)

    return run_compiled(compute, design, gamma)
