"""The choices of a fit that are not columns."""

from dataclasses import dataclass
from typing import Any

from .._errors import InputError, listed, one_of, whole_number
from .._jax import numbers, require
from ..formula.inputs import Inputs
from ..scores.cox import TIES
from ..scores.families import Family, as_family

MAX_COMPONENTS = 8


@dataclass(frozen=True, kw_only=True)
class Options:
    family: Family | None  # a Cox model has none
    method: str | None = None
    corr: Any = None
    cov_type: str | None = None
    error_cov: Any = None
    theta: float | None = None
    components: int | None = None
    ties: str | None = None

    @classmethod
    def of(cls, is_survival: bool, *, family: Any, link: Any, **given: Any) -> "Options":
        if is_survival:
            unused = {
                "family": family,
                "link": link,
                "theta": given["theta"],
                "corr": given["corr"],
            }
            if names := [f"{name}=" for name, value in unused.items() if value is not None]:
                raise InputError(f"Surv() makes this a Cox model, which takes no {listed(names)}.")
            given["ties"] = one_of("ties", given["ties"] or TIES[0], TIES)
        elif given["ties"] is not None:
            raise InputError("ties= is for a Cox model, with Surv() as the response.")
        chosen = None if is_survival else as_family("gaussian" if family is None else family, link)
        if given["theta"] is not None:
            if chosen is None or chosen.law != "negative_binomial":
                raise InputError("theta= is for family='negative_binomial'.")
            given["theta"] = float(numbers("theta", given["theta"]))
            require(given["theta"], lambda value: value > 0, "theta must be positive")
        if given["components"] is not None:
            given["components"] = whole_number("components", given["components"], 1, MAX_COMPONENTS)
            if given["method"] not in (None, "mixture"):
                raise InputError("components= is for method='mixture'.")
            given["method"] = "mixture"
        return cls(family=chosen, **given)

    def require_plain_gaussian(self, inputs: Inputs, term: str, cov_types: tuple[str, ...]) -> None:
        """For a model with a smooth term."""
        if self.family is None or not self.family.is_("gaussian"):
            raise InputError(f"{term} needs the gaussian family with the identity link.")
        given = {
            "weights": inputs.weights,
            "cluster": inputs.cluster,
            "time": inputs.time,
            "strata": inputs.survey,
            "corr": self.corr,
            "error_cov": self.error_cov,
        }
        if unused := [f"{name}=" for name, value in given.items() if value is not None]:
            raise InputError(f"A model with {term} does not take {listed(unused)}.")
        one_of(f"cov_type for {term}:", self.cov_type or cov_types[0], cov_types)

    @property
    def estimates_theta(self) -> bool:
        is_negative_binomial = self.family is not None and self.family.law == "negative_binomial"
        return is_negative_binomial and self.theta is None
