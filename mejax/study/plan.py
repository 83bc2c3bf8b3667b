"""What a study computes: its conditions, and the methods in each."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

from .._errors import InputError, one_of, whole_number
from .._jax import real
from ..designs import Design
from ..designs.description import describe
from ..designs.for_studies import NUISANCE, true_values
from ..engine import COV_TYPES, Covariance, Estimator, Fitter, fitter_of
from .draws import replicate_data, replicate_key, seed_words

__all__ = [
    "PLAIN_SANDWICH",
    "Label",
    "Plan",
    "as_label",
    "replicate_data",
    "replicate_key",
    "seed_words",
]

Label: TypeAlias = str | int | float

PLAIN_SANDWICH = "HC0"
MAX_ROWS = 10**8
MAX_RESULT_BYTES = 2**34


def as_label(key: object) -> Label:
    """Return a key of a grid as a study keeps it, which must be a value that JSON can hold."""
    if isinstance(key, np.generic):
        key = key.item()
    return key if isinstance(key, str | int | float) else str(key)


def _checked_designs(design: object) -> dict[Label, Design]:
    grid = {type(design).__name__: design} if isinstance(design, Design) else design
    if (
        not isinstance(grid, Mapping)
        or not grid
        or not all(isinstance(value, Design) for value in grid.values())
    ):
        raise InputError("design must be one of mejax.designs, or a dict of them by label.")
    return {as_label(key): value for key, value in grid.items()}


def _checked_methods(methods: object) -> dict[str, str | Estimator]:
    if isinstance(methods, str):
        return {methods: methods}
    if isinstance(methods, Estimator):
        return {"estimator": methods}
    if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        methods = {name: name for name in methods}
    if (
        not isinstance(methods, Mapping)
        or not methods
        or not all(isinstance(method, str | Estimator) for method in methods.values())
    ):
        raise InputError(
            "methods must be a list of names, or a dict such as {'mine': mejax.Estimator(psi, "
            "init)}."
        )
    return {str(name): method for name, method in methods.items()}


def _checked_sizes(n: object) -> list[int]:
    given = n if isinstance(n, list | tuple | range | np.ndarray) else [n]
    sizes = [whole_number("n", size, 1, MAX_ROWS) for size in given]
    if not sizes or len(set(sizes)) < len(sizes):
        raise InputError("n must be a number, or a list of different numbers.")
    return sizes


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The checked arguments of a study, but for the number of replicates.

    Its `cov_type` is None if the study names none, which leaves each method its own default.
    """

    designs: dict[Label, Design]
    sizes: list[int]
    methods: dict[str, str | Estimator]
    seed: int
    nuisance: str
    cov_type: str | None
    _fitters: dict[tuple[Label, int], list[Fitter]] = field(
        default_factory=dict, init=False, repr=False
    )

    @classmethod
    def of(
        cls,
        *,
        design: object,
        methods: object,
        n: object,
        seed: object,
        nuisance: str,
        cov_type: str | None,
    ) -> "Plan":
        """Check the arguments of `simulate`, and that every method suits every design."""
        designs = _checked_designs(design)
        if methods is None:
            methods = next(iter(designs.values())).methods
        plan = cls(
            designs=designs,
            methods=_checked_methods(methods),
            sizes=_checked_sizes(n),
            seed=whole_number("seed", seed, 0, 2**63 - 1),
            nuisance=one_of("nuisance", nuisance, NUISANCE),
            cov_type=None if cov_type is None else one_of("cov_type", cov_type, COV_TYPES),
        )
        for label, size in plan.conditions:
            are_sums = all(fitter.takes_batches for fitter in plan.fitters(label, size))
            if plan.covariance.kind != PLAIN_SANDWICH and not are_sums:
                raise InputError(
                    f"cov_type='{cov_type}' needs methods that are sums over rows, and those of "
                    f"{type(designs[label]).__name__} are not."
                )
        return plan

    @property
    def conditions(self) -> list[tuple[Label, int]]:
        """The pairs of a design's label and n."""
        return [(label, n) for label in self.designs for n in self.sizes]

    @property
    def covariance(self) -> Covariance:
        """The covariance of a method that has none of its own."""
        return Covariance(self.cov_type or PLAIN_SANDWICH)

    def fitters(self, label: Label, n: int) -> list[Fitter]:
        """Return the methods of a condition. One that needs a pilot gets the first replicate."""
        if (label, n) not in self._fitters:
            design = self.designs[label]
            pilot = cache(partial(replicate_data, design, self.seed, n, 0))
            fitters = []
            for method in self.methods.values():
                estimator = (
                    design.estimator(method, self.nuisance) if isinstance(method, str) else method
                )
                fitters.append(fitter_of(estimator, pilot, self.cov_type))
            self._fitters[label, n] = fitters
        return self._fitters[label, n]

    def check_size(self, reps: int) -> None:
        """Refuse a study whose results would not fit in memory."""
        terms = sum(len(design.terms) for design in self.designs.values())
        needed = 16 * terms * len(self.sizes) * len(self.methods) * reps
        if needed > MAX_RESULT_BYTES:
            raise InputError(
                f"The results would take {needed / 2**30:.0f} GB. Split the study, or lower reps."
            )

    def description(self) -> dict[str, Any]:
        """Return everything but the number of replicates, as plain data."""
        return {
            "seed": self.seed,
            "nuisance": self.nuisance,
            "cov_type": self.covariance.kind,
            "precision": str(real()),
            "methods": list(self.methods),
            "n": self.sizes,
            "designs": [
                {
                    "label": label,
                    "terms": design.terms,
                    "truth": true_values(design).tolist(),
                    "design": describe(design),
                }
                for label, design in self.designs.items()
            ],
        }
