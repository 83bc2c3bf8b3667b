"""What every method provides."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._jax import Array, Tree
from ..engine.estimator import Staged
from .model import Model
from .view import View


def _never(model: Model) -> bool:
    return False


def _always(model: Model) -> bool:
    return True


def _nothing(model: Model) -> str:
    return ""


def block_beta(cov: Array, positions: dict[str, Tree]) -> Array:
    return np.eye(cov.shape[-1])[positions["beta"]]


@dataclass(frozen=True, kw_only=True)
class Method:
    name: str
    title: str
    assumes: str  # of the true covariates, and of the law of the errors
    suits: Callable[[Model], bool]  # asked of the model without a working correlation
    stack: Callable[[Model], Staged]
    is_default: Callable[[Model], bool] = _always  # if it suits, and no earlier method is
    is_approximate: Callable[[Model], bool] = _never
    keeps_correlation: Callable[[Model], bool] = _never  # whether it is right in this GEE
    needs_normal_errors: Callable[[Model], bool] = _never
    caveat: Callable[[Model], str] = _nothing  # a warning, for a model that it may get wrong
    uses_nodes: Callable[[Model], bool] = _never  # whether it evaluates the terms off the readings
    is_structural: bool = False  # whether it rests on a model of the true covariates
    models_the_error: bool = True  # whether it rests on what the measurements assume
    # The matrix that gives β from the stack's parameters. It may depend on their covariance.
    combination: Callable[[Array, dict[str, Tree]], Array] = block_beta
    # A row's pieces at given coefficients, from which a Cox model takes its baseline hazard.
    pieces: Callable[[View, Array], Tree] | None = None

    def build(self, model: Model) -> Staged:
        return self.stack(model).given(model)
