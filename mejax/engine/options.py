"""How a solve is to be done, and the checks on a user's choices."""

from dataclasses import dataclass
from typing import NamedTuple

from .._errors import InputError, one_of, whole_number
from .._jax import traced
from .._types import Array, Scalar

BACKENDS = ("auto", "native", "xla")


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """How to look for the root. Each choice changes what is compiled.

    Attributes:
        linear: Whether one Newton step is exact, and only the estimate is wanted.
        climbs: Whether the equations are a gradient, to be followed uphill before Newton starts.
        rescue: Whether to try damped steps when Newton stalls.
        hurries: Whether, under `vmap`, the slowest few fits may be left unfinished. The caller
            must then fit those again.
        maximises: The positions of the parameters in which a resample's root must be a maximum.
    """

    linear: bool = False
    climbs: bool = False
    rescue: bool = True
    hurries: bool = False
    maximises: tuple[int, ...] = ()


class Limits(NamedTuple):
    """When to stop, as `estimate` describes it. Both may be traced."""

    tol: Scalar = 1e-8
    max_steps: int | Array = 100

    @classmethod
    def checked(cls, tol: Scalar, max_steps: int | Array) -> "Limits":
        """Return the limits that a user gave, or refuse them."""
        is_in_range = isinstance(tol, int | float) and 0 <= tol < 1
        if not is_in_range and not traced(tol):
            raise InputError(f"tol must be a number from 0 to below 1, not {tol!r}.")
        if isinstance(max_steps, int) or not traced(max_steps):
            max_steps = whole_number("max_steps", max_steps, 0)
        return cls(tol, max_steps)


USUAL_STRATEGY = Strategy()
USUAL_LIMITS = Limits()


def counts_copies(weight_type: str) -> bool:
    """Check a user's `weight_type=`, and return whether a weight counts copies of its row."""
    return one_of("weight_type", weight_type, ("sampling", "frequency")) == "frequency"
