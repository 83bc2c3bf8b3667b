"""How a solve is to be done, and the checks on a user's choices."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._errors import InputError, one_of, whole_number
from .._jax import traced

BACKENDS = ("auto", "native", "xla")
COV_TYPES = ("HC0", "HC3")


@dataclass(frozen=True)
class Settings:
    """The choices that change what is compiled."""

    frequency: bool = False  # whether a weight counts copies of its row
    linear: bool = False  # whether one step is exact, and only the estimate is wanted
    climbs: bool = False  # whether to follow the gradient of a likelihood before Newton
    rescue: bool = True  # whether to try damped steps when Newton stalls
    cov_type: str = "HC0"

    @classmethod
    def of(cls, weight_type: str, cov_type: str = "HC0") -> "Settings":
        frequency = one_of("weight_type", weight_type, ("sampling", "frequency")) == "frequency"
        return cls(frequency, cov_type=one_of("cov_type", cov_type, COV_TYPES))


class Limits(NamedTuple):
    """When to stop. Both may be traced."""

    tol: Any = 1e-8
    max_steps: Any = 100

    @classmethod
    def of(cls, tol: Any, max_steps: Any) -> "Limits":
        if not (isinstance(tol, int | float) and 0 <= tol < 1) and not traced(tol):
            raise InputError(f"tol must be a number from 0 to below 1, not {tol!r}.")
        if not traced(max_steps):
            max_steps = whole_number("max_steps", max_steps, 0)
        return cls(tol, max_steps)


USUAL, USUAL_LIMITS = Settings(), Limits()
