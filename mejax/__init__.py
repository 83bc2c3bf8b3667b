"""Regression with noisy covariates, from one estimating function of one row."""

import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

# Each name is imported on first use, so that a program pays only for the parts that it needs.
_HOMES = {
    "._errors": ("FitError", "InputError", "MejaxWarning"),
    ".engine": (
        "HAC",
        "Bootstrap",
        "Estimate",
        "Estimator",
        "Status",
        "estimate",
        "estimate_batch",
        "influence",
        "likelihood",
        "sandwich",
    ),
    "._fit": ("fit",),
    "._formula_estimator": ("FormulaEstimator",),
    ".results.fit": ("Fit",),
    ".io.tables": ("read_table",),
    ".scores.families": ("Quasi",),
    ".scores.generic": ("corrected", "optimal_score"),
    ".study.asymptotics": ("ACM", "acm"),
    ".study.check": ("Check", "check", "compare"),
    ".study.files": ("read_study",),
    ".study.result": ("Study",),
    ".study.simulate": ("simulate",),
}
_MODULES = ("datasets", "designs", "laws", "plots", "theory")

if TYPE_CHECKING:
    from . import datasets, designs, laws, plots, theory
    from ._errors import FitError, InputError, MejaxWarning
    from ._fit import fit
    from ._formula_estimator import FormulaEstimator
    from .engine import (
        HAC,
        Bootstrap,
        Estimate,
        Estimator,
        Status,
        estimate,
        estimate_batch,
        influence,
        likelihood,
        sandwich,
    )
    from .io.tables import read_table
    from .results.fit import Fit
    from .scores.families import Quasi
    from .scores.generic import corrected, optimal_score
    from .study.asymptotics import ACM, acm
    from .study.check import Check, check, compare
    from .study.files import read_study
    from .study.result import Study
    from .study.simulate import simulate

__all__ = [
    "ACM",
    "HAC",
    "Bootstrap",
    "Check",
    "Estimate",
    "Estimator",
    "Fit",
    "FitError",
    "FormulaEstimator",
    "InputError",
    "MejaxWarning",
    "Quasi",
    "Status",
    "Study",
    "acm",
    "check",
    "compare",
    "corrected",
    "datasets",
    "designs",
    "estimate",
    "estimate_batch",
    "fit",
    "influence",
    "laws",
    "likelihood",
    "optimal_score",
    "plots",
    "read_study",
    "read_table",
    "sandwich",
    "simulate",
    "theory",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(
                name, getattr(importlib.import_module(home, __name__), name)
            )
    raise AttributeError(f"module 'mejax' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _is_command() -> bool:
    return Path(sys.argv[0] if sys.argv else "").stem == "mejax" or sys.orig_argv[1:3] == [
        "-m",
        "mejax",
    ]


# 64-bit floats must be on before the user makes an array. The command makes none, and its help
# should not wait for JAX.
if not _is_command():
    importlib.import_module("._jax", __name__)
