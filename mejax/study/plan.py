"""What a study computes: its conditions, and the methods in each."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from .._errors import InputError, one_of, whole_number
from .._jax import real
from ..designs import Design
from ..designs.description import describe
from ..designs.for_studies import NUISANCE, Level, true_values
from ..engine import Covariance, CovType, Estimator, Fitter, checked_cov_type, fitter_of
from .draws import replicate_data
from .factors import levels_of

Label: TypeAlias = str | int | float
Function: TypeAlias = Callable[..., Mapping[str, Any]]  # of one data set, in plain Python
Method: TypeAlias = str | Estimator | Function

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


def _is_function(method: object) -> TypeGuard[Function]:
    return callable(method) and not isinstance(method, Estimator)


def takes_rng(function: Function) -> bool:
    """Return whether a function has a parameter named rng."""
    try:
        return "rng" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False


def _require_one_argument(name: str, function: Function) -> None:
    """Refuse a function that cannot be called with a data set, such as a bare ψ."""
    keywords = {"rng": None} if takes_rng(function) else {}
    try:
        inspect.signature(function).bind(None, **keywords)
    except ValueError:  # it has no signature
        return
    except TypeError as error:
        raise InputError(
            f"Method '{name}' must take one data set, and may take rng, but: {error}. If it is an "
            "estimating function, pass mejax.Estimator(psi, init)."
        ) from None


def _named(methods: Sequence[str | Function]) -> dict[str, Method]:
    """Return a list of methods by name. A function has its own name."""
    named: dict[str, Method] = {}
    for method in methods:
        name = method if isinstance(method, str) else getattr(method, "__name__", "function")
        if named.setdefault(name, method) != method:
            raise InputError(f"Two methods have the name '{name}'. Name them in a dict.")
    return named


def _checked_methods(methods: object) -> dict[str, Method]:
    if isinstance(methods, Estimator):
        return {"estimator": methods}
    if isinstance(methods, str) or _is_function(methods):
        methods = [methods]
    if isinstance(methods, list | tuple) and all(
        isinstance(method, str) or _is_function(method) for method in methods
    ):
        methods = _named(methods)
    if (
        not isinstance(methods, Mapping)
        or not methods
        or not all(isinstance(m, str | Estimator) or _is_function(m) for m in methods.values())
    ):
        raise InputError(
            "methods must be a list of names, or a dict such as {'mine': mejax.Estimator(psi, "
            "init), 'theirs': function}."
        )
    for name, method in methods.items():
        if _is_function(method):
            _require_one_argument(name, method)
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
    If the designs are a grid, `levels` has the level of each factor, by the design's label.
    """

    designs: dict[Label, Design]
    sizes: list[int]
    methods: dict[str, Method]
    seed: int
    nuisance: str
    cov_type: CovType | None
    levels: Mapping[Any, dict[str, Level]] | None = None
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
        cov_type: CovType | None,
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
            cov_type=None if cov_type is None else checked_cov_type(cov_type),
            levels=levels_of(design),
        )
        for label, size in plan.conditions:
            are_sums = all(fitter.takes_batches for fitter in plan.fitters(label, size))
            if plan.covariance.kind != PLAIN_SANDWICH and not are_sums:
                raise InputError(
                    f"cov_type={cov_type!r} needs methods that are sums over rows, and those of "
                    f"{type(designs[label]).__name__} are not."
                )
        return plan

    @cached_property
    def conditions(self) -> list[tuple[Label, int]]:
        """The pairs of a design's label and n."""
        return [(label, n) for label in self.designs for n in self.sizes]

    @property
    def covariance(self) -> Covariance:
        """The covariance of a method that has none of its own."""
        return Covariance(self.cov_type or PLAIN_SANDWICH)

    @cached_property
    def functions(self) -> dict[str, Function]:
        """The methods that are Python functions."""
        return {name: method for name, method in self.methods.items() if _is_function(method)}

    @cached_property
    def native(self) -> "Plan":
        """The same plan without those methods. It may have none left."""
        others = {name: m for name, m in self.methods.items() if name not in self.functions}
        return replace(self, methods=others)

    def fitters(self, label: Label, n: int) -> list[Fitter]:
        """Return the native methods of a condition. Any pilot is the first replicate."""
        if self.functions:
            return self.native.fitters(label, n)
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
            "cov_type": str(self.covariance.kind),
            "precision": str(real()),
            "methods": list(self.methods),
            "n": self.sizes,
            "designs": [
                {
                    "label": label,
                    "terms": design.terms,
                    "truth": true_values(design).tolist(),
                    "design": describe(design),
                    "factors": {} if self.levels is None else self.levels[label],
                }
                for label, design in self.designs.items()
            ],
        }
