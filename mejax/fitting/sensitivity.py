"""Refit, as one batch, over assumed sizes of one term's error."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import methods
from .._doubts import warn_of
from .._errors import InputError
from .._jax import Tree
from ..engine import BatchRunner, Coupled, Fitted, Status, TwoPasses, invert, standard_errors
from ..formula.inputs import Inputs
from ..methods.model import Model
from . import covariance
from .regression import Regression, measurements_of
from .signal import batch_signal
from .solved import Solved


class Refits(NamedTuple):
    """A row for each set of assumed values, in the user's coefficients. A failure has NaN."""

    estimates: np.ndarray
    se: np.ndarray
    slopes: np.ndarray | None  # in the assumed value, if there is one kind
    status: list[Status]
    method: str


def _assuming(inputs: Inputs, a: int, values: dict[str, float]) -> Inputs:
    terms, term = list(inputs.noisy), inputs.noisy[a]
    measurement, observed = term.measurement.assuming(
        term.name, term.observed, inputs.rows, **values
    )
    terms[a] = replace(term, measurement=measurement, observed=observed, elsewhere=None)
    return inputs.with_noisy(terms)


def _base(solved: Solved, a: int, kinds: list[str]) -> tuple[Regression, int, dict[str, Tree]]:
    """The regression with every assumed value at 1, the position of the measurement that holds
    them, and how it changes with each.
    """
    old, ones = solved.regression, dict.fromkeys(kinds, 1.0)
    if old.options.error_cov is not None:
        raise InputError("sensitivity() varies one independent error, so it takes no error_cov=.")
    inputs = _assuming(old.inputs, a, ones)
    term = old.inputs.noisy[a]
    warn_of(term.measurement.doubts_of_assuming(term.name, kinds))
    model = replace(old.model, measurements=measurements_of(inputs, None))
    keeps_method = old.method_name in methods.suitable(model)
    options = replace(
        old.options,
        method=old.method_name if keeps_method else None,
        theta=old.model.glm.theta if old.options.estimates_theta else old.options.theta,
    )
    base = Regression.of(inputs, options).with_model(covariates=old.model.covariates)
    base = replace(base, record=base.record._replace(kept=old.record.kept))
    i = next(i for i, own in enumerate(model.measurements) if a in own.terms)
    directions = {}
    for kind in kinds:
        half = measurements_of(_assuming(old.inputs, a, ones | {kind: 0.5}), None)[i]
        directions[kind] = jax.tree.map(
            lambda x, y: 2 * (np.asarray(x) - y), model.measurements[i], half
        )
    return base, i, directions


def _replaced(model: Model, i: int, measurement: Any) -> Model:
    each = model.measurements
    return replace(model, measurements=(*each[:i], measurement, *each[i + 1 :]))


@lru_cache(maxsize=64)
def _nudged(stack: Any, i: int) -> Any:
    """The stack with one more parameter, held at zero, that moves the assumed value."""

    def moved(params: Tree, model: Model, direction: Tree) -> Model:
        own = jax.tree.map(lambda x, d: x + params["nudge"] * d, model.measurements[i], direction)
        return _replaced(model, i, own)

    def wrapped(inner: Any) -> Any:
        def psi(params: Tree, row: Tree, *args: Any) -> Tree:
            y = jax.tree.leaves(row)[0]
            equations = inner(params["stack"], row, moved(params, *args))
            return {"nudge": params["nudge"] * jnp.ones_like(y), "stack": equations}

        return psi

    if not isinstance(stack, Coupled):
        return wrapped(stack)
    passes = TwoPasses(
        lambda params, row, *args: stack.passes.pieces(params["stack"], row, moved(params, *args)),
        lambda pieces, table, model, _: stack.passes.gather(pieces, table, model),
        wrapped(stack.passes.psi),
    )
    return Coupled(wrapped(stack.function), passes)


def _slopes(runner: BatchRunner, psi: Any, fitted: Fitted, args: Any) -> np.ndarray:
    """Of the whole stack, by the implicit function theorem, from one more pass over the rows."""
    last = fitted.solution.last
    problem = runner.backend_for(psi, {"nudge": np.zeros(len(last)), "stack": fitted.last}, args)
    jacobian = problem.sums(np.pad(last, [(0, 0), (1, 0)])).jacobian
    return -(invert(jacobian[:, 1:, 1:])[0] @ jacobian[:, 1:, :1])[..., 0]


def refit(solved: Solved, a: int, values: dict[str, np.ndarray]) -> Refits:
    """For the noisy term at position `a`. The arrays of values have one length."""
    base, i, directions = _base(solved, a, list(values))

    def moved(at_one: np.ndarray, *slopes: np.ndarray) -> np.ndarray:
        at_zero = at_one - sum(slopes)
        return at_zero + sum(map(np.multiply.outer, values.values(), slopes))

    measurement = jax.tree.map(moved, base.model.measurements[i], *directions.values())
    model, stage = _replaced(base.model, i, measurement), base.stage
    runner = BatchRunner(base.batch, varying=jax.tree.leaves(measurement))
    fitted = runner.fit(stage.given(model))
    good = batch_signal(base.method_name, model, runner, fitted)[:, None]
    block, to_user = fitted.psi.layout.positions()["beta"], base.basis.to_user
    slopes = None
    with np.errstate(all="ignore"):
        if solved.cov_type == "HC3":
            cov = covariance.jackknifed(base, fitted, strict=False)
        else:
            cov = covariance.sandwich(base, fitted) * covariance.small_sample_factor(
                base, solved.cov_type
            )
        se = standard_errors(to_user @ cov[:, block[:, None], block] @ to_user.T)
        if len(values) == 1:
            each = _slopes(runner, _nudged(stage.psi, i), fitted, (model, *directions.values()))
            slopes = np.where(good, each[:, block] @ to_user.T, np.nan)
    return Refits(
        estimates=np.where(good, fitted.last["beta"] @ to_user.T, np.nan),
        se=np.where(good, se, np.nan),
        slopes=slopes,
        status=[Status(code) for code in fitted.solution.status],
        method=base.method_name,
    )
