"""What a study computes: its conditions, and the methods in each."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import numpy as np

from .._errors import InputError, one_of, whole_number
from .._jax import Array, real
from ..designs import Design
from ..designs._description import describe
from ..engine import COV_TYPES, Estimator, Fitter, Layout, fitter_of

MAX_ROWS = 10**8
MAX_RESULT_BYTES = 2**34


def replicate_key(seed: Array, n: Array, index: Array) -> Array:
    """`seed` is two 32-bit words. Designs share random numbers, which sharpens comparisons."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, n), index)


def seed_words(seed: int) -> np.ndarray:
    return np.array(divmod(seed, 2**32), np.uint32)


@dataclass(frozen=True)
class Plan:
    designs: dict[Any, Design]
    sizes: list[int]
    methods: dict[str, str | Estimator]
    seed: int
    nuisance: str
    cov_type: str = "HC0"
    _chosen: dict[Any, list[Fitter]] = field(default_factory=dict, repr=False)

    @classmethod
    def of(
        cls, design: Any, methods: Any, n: Any, seed: Any, nuisance: str, cov_type: str = "HC0"
    ) -> "Plan":
        designs = dict(design) if isinstance(design, Mapping) else {type(design).__name__: design}
        designs = {k.item() if isinstance(k, np.generic) else k: v for k, v in designs.items()}
        designs = {k if isinstance(k, str | int | float) else str(k): v for k, v in designs.items()}
        if not designs or not all(isinstance(one, Design) for one in designs.values()):
            raise InputError("design must be one of mejax.designs, or a dict of them by label.")
        if methods is None:
            methods = next(iter(designs.values())).methods
        if isinstance(methods, str | Estimator):
            methods = {methods if isinstance(methods, str) else "estimator": methods}
        if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
            methods = {name: name for name in methods}
        if (
            not isinstance(methods, Mapping)
            or not methods
            or not all(isinstance(m, str | Estimator) for m in methods.values())
        ):
            raise InputError(
                "methods must be a list of names, or a dict such as {'mine': mejax.Estimator(psi, "
                "init)}."
            )
        sizes = [
            whole_number("n", size, 1, MAX_ROWS)
            for size in (n if isinstance(n, list | tuple | range | np.ndarray) else [n])
        ]
        if not sizes or len(set(sizes)) < len(sizes):
            raise InputError("n must be a number, or a list of different numbers.")
        named = {str(name): method for name, method in methods.items()}
        plan = cls(
            designs=designs,
            sizes=sizes,
            methods=named,
            seed=whole_number("seed", seed, 0, 2**63 - 1),
            nuisance=one_of("nuisance", nuisance, ("estimated", "known")),
            cov_type=one_of("cov_type", cov_type, COV_TYPES),
        )
        for label, size in plan.conditions:
            one, estimators = designs[label], plan.estimators(label, size)
            if cov_type != "HC0" and not all(e.takes_batches for e in estimators):
                raise InputError(
                    f"cov_type='{cov_type}' needs methods that are sums over rows, and those of "
                    f"{type(one).__name__} are not."
                )
        return plan

    @property
    def conditions(self) -> list[tuple[Any, int]]:
        return [(label, n) for label in self.designs for n in self.sizes]

    def estimators(self, label: Any, n: int) -> list[Fitter]:
        """Those of one condition. One that needs a pilot gets the first replicate's data."""
        if (label, n) not in self._chosen:
            design = self.designs[label]
            pilot = cache(lambda: design.sample(replicate_key(seed_words(self.seed), n, 0), n))
            cov_type = None if self.cov_type == "HC0" else self.cov_type
            methods = [
                design.estimator(method, self.nuisance) if isinstance(method, str) else method
                for method in self.methods.values()
            ]
            self._chosen[label, n] = [fitter_of(method, pilot, cov_type) for method in methods]
        return self._chosen[label, n]

    def check_size(self, reps: int) -> None:
        terms = sum(len(design.terms) for design in self.designs.values())
        needed = 16 * terms * len(self.sizes) * len(self.methods) * reps
        if needed > MAX_RESULT_BYTES:
            raise InputError(
                f"The results would take {needed / 2**30:.0f} GB. Split the study, or lower reps."
            )

    def description(self) -> dict[str, Any]:
        """Everything but the number of replicates, as plain data."""
        return {
            "seed": self.seed,
            "nuisance": self.nuisance,
            "cov_type": self.cov_type,
            "precision": str(real()),
            "methods": list(self.methods),
            "n": self.sizes,
            "designs": [
                {
                    "label": label,
                    "terms": d.terms,
                    "truth": Layout.of(d.truth).flatten(d.truth).tolist(),
                    "design": describe(d),
                }
                for label, d in self.designs.items()
            ],
        }
