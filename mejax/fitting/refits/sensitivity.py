"""Refit, as one batch, over assumed sizes of one term's error."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import methods
from ..._doubts import Doubt
from ..._errors import InputError
from ..._types import Array, Tree
from ...engine import Coupled, Status, TwoPasses, root_slope
from ...formula.inputs import Inputs
from ...measurement import Measurement
from ...methods.model import Model
from ..checks.signal import error_covs
from ..decide import error_params
from ..regression import Regression, lay_out, measurements_of
from ..solved import Solved
from .batch import Refits, refit

RUNGS = 8  # a root is followed in steps of no more than this part of the largest error
MAX_ROUNDS = 30
SAME_ROOT = 1e-3  # in standard errors


class Varied(NamedTuple):
    """The user's coefficients under each assumed value. A failure has NaN.

    Attributes:
        estimates: An array of shape (values, coefficients).
        se: Their standard errors.
        slopes: Their derivatives in the assumed value, if only one kind of value was assumed.
        status: How each fit ended.
        doubts: What the analysis gave up of the original fit.
    """

    estimates: np.ndarray
    se: np.ndarray
    slopes: np.ndarray | None
    status: np.ndarray
    doubts: list[Doubt]


class Assumed(NamedTuple):
    """The parts of a model that depend on the assumed values, in which they are linear."""

    measurement: Measurement
    levelled_variance: Array | None

    def placed_in(self, model: Model, position: int) -> Model:
        """Return the model with these parts, where `position` is that of the measurement."""
        measurements = list(model.measurements)
        measurements[position] = self.measurement
        return replace(
            model, measurements=tuple(measurements), levelled_variance=self.levelled_variance
        )


class _Family(NamedTuple):
    """The regressions that differ only in the assumed values.

    Attributes:
        regression: The one with every assumed value at 1.
        position: That of the measurement which holds the values.
        at_one: Its parts that depend on them.
        slopes: How those parts change with each kind of value.
        doubts: What it gave up of the original fit.
    """

    regression: Regression
    position: int
    at_one: Assumed
    slopes: dict[str, Assumed]
    doubts: list[Doubt]

    def fit(self, values: dict[str, np.ndarray], starts: Tree = None) -> Refits:
        """Fit a member for each set of values. The arrays of values have one length."""

        def moved(at_one: np.ndarray, *slopes: np.ndarray) -> np.ndarray:
            at_zero = at_one - sum(slopes)
            return at_zero + sum(map(np.multiply.outer, values.values(), slopes))

        assumed = jax.tree.map(moved, self.at_one, *(self.slopes[kind] for kind in values))
        model = assumed.placed_in(self.regression.model, self.position)
        return refit(self.regression, model=model, varying=jax.tree.leaves(assumed), starts=starts)


def _assuming(inputs: Inputs, term: int, values: dict[str, float]) -> Inputs:
    terms = list(inputs.noisy)
    old = terms[term]
    measurement, observed = old.measurement.assuming(old.name, old.observed, inputs.rows, **values)
    terms[term] = replace(old, measurement=measurement, observed=observed, elsewhere=None)
    return inputs.with_noisy(terms)


def _family(solved: Solved, term: int, kinds: list[str]) -> _Family:
    """Return the regressions in which these kinds of value are assumed for one noisy term."""
    original = solved.regression
    if original.options.error_cov is not None:
        raise InputError("sensitivity() varies one independent error, so it takes no error_cov=.")
    varied = original.inputs.noisy[term]
    doubts = varied.measurement.doubts_of_assuming(varied.name, kinds)
    ones = dict.fromkeys(kinds, 1.0)
    inputs = _assuming(original.inputs, term, ones)
    model = replace(original.model, measurements=measurements_of(inputs, None))
    name = original.method.name
    method = methods.resolve(model, name if name in methods.suitable(model) else None)
    if method is not original.method:
        message = (
            f"Method '{name}' cannot take an assumed error, so sensitivity() uses '{method.name}', "
            f"which need not agree with the fit. It assumes {model.measurements[-1].assumes}."
        )
        doubts.append(Doubt("other_method", message))
    regression, _ = lay_out(inputs, replace(original.options, method=method.name))
    regression = regression.deciding(**vars(original.decisions) | {"method": method.name})
    position = next(i for i, m in enumerate(model.measurements) if term in m.terms)

    def assumed_at(values: dict[str, float]) -> Assumed:
        measurement = measurements_of(_assuming(original.inputs, term, values), None)[position]
        assumed = Assumed(measurement, regression.model.levelled_variance)
        return _with_level_of(term, assumed, regression, position)

    at_one = assumed_at(ones)
    slopes = {}
    for kind in kinds:
        at_half = assumed_at(ones | {kind: 0.5})
        slopes[kind] = jax.tree.map(lambda one, half: 2 * (np.asarray(one) - half), at_one, at_half)
    return _Family(regression, position, at_one, slopes, doubts)


def _with_level_of(term: int, assumed: Assumed, regression: Regression, position: int) -> Assumed:
    """If the fit brought every row up to a term's largest error variance, find that afresh."""
    level = assumed.levelled_variance
    if level is None or term >= len(level) or not level[term, term]:
        return assumed
    model = assumed.placed_in(regression.undecided, position)
    under_it = replace(regression, undecided=model)
    runner = under_it.runner()
    covs = error_covs(under_it, runner, error_params(under_it, runner))
    level = np.array(level)
    level[term, term] = covs[:, term, term].max()
    return assumed._replace(levelled_variance=level)


@lru_cache(maxsize=64)
def _nudged(stack: Any, position: int) -> Any:
    """Return the stack with one more parameter, held at zero, that moves the assumed value."""

    def moved(params: Tree, model: Model, slope: Assumed) -> Model:
        here = Assumed(model.measurements[position], model.levelled_variance)
        there = jax.tree.map(lambda value, change: value + params["nudge"] * change, here, slope)
        return there.placed_in(model, position)

    def with_nudge(inner: Any) -> Any:
        def psi(params: Tree, row: Tree, *args: Any) -> Tree:
            like_a_row = jnp.ones_like(jax.tree.leaves(row)[0])
            equations = inner(params["stack"], row, moved(params, *args))
            return {"nudge": params["nudge"] * like_a_row, "stack": equations}

        return psi

    if not isinstance(stack, Coupled):
        return with_nudge(stack)
    passes = stack.passes
    nudged_passes = TwoPasses(
        pieces=lambda params, row, *args: passes.pieces(params["stack"], row, moved(params, *args)),
        gather=lambda pieces, table, model, _: passes.gather(pieces, table, model),
        psi=with_nudge(passes.psi),
    )
    return Coupled(with_nudge(stack.function), nudged_passes)


def _slopes_of_roots(family: _Family, refits: Refits) -> np.ndarray:
    """Return how each root of the whole stack moves with the one assumed value."""
    (slope,) = family.slopes.values()
    fitted = refits.fitted
    last = fitted.solution.last
    psi = _nudged(family.regression.stage.psi, family.position)
    params = {"nudge": np.zeros(len(last)), "stack": fitted.last}
    backend = refits.runner.backend_for(psi, params, (refits.model, slope))
    jacobian = backend.sums(np.pad(last, [(0, 0), (1, 0)])).jacobian
    with np.errstate(all="ignore"):
        return np.asarray(root_slope(jacobian[:, 1:, 1:], jacobian[:, 1:, 0]))


def _is_one_smooth_path(refits: Refits, ladder: np.ndarray, slopes: np.ndarray) -> bool:
    """Return whether every root lies where the slopes of its neighbours say that it should."""
    solution = refits.fitted.solution
    block = refits.fitted.positions["beta"]
    roots = np.asarray(solution.theta)[:, block]
    se = np.sqrt(np.diagonal(solution.cov, axis1=1, axis2=2)[1:, block])
    predicted = np.diff(ladder)[:, None] * (slopes[1:, block] + slopes[:-1, block]) / 2
    moves = np.diff(roots, axis=0)
    return bool((abs(moves - predicted) <= 0.25 * abs(moves) + 0.1 * se).all())


def _followed(family: _Family, kind: str, ladder: np.ndarray, refits: Refits) -> Refits:
    """Start each fit from the root one rung below it, until that changes none that is reached."""
    layout = refits.fitted.psi.layout
    rungs = np.arange(len(ladder))
    for _ in range(MAX_ROUNDS):
        old = refits.fitted.solution
        last_good = np.maximum.accumulate(np.where(old.converged, rungs, 0))
        below = np.r_[0, last_good[:-1]]
        refits = family.fit({kind: ladder}, starts=layout.unflatten(old.last[below]))
        new = refits.fitted.solution
        se = np.sqrt(np.diagonal(new.cov, axis1=1, axis2=2))
        is_same = (abs(np.asarray(new.theta) - old.theta) <= SAME_ROOT * se + 1e-12).all(axis=1)
        is_reached = np.logical_and.accumulate(new.converged)
        if is_same[is_reached].all():
            break
    return refits


def _varied(family: _Family, refits: Refits, is_lost: np.ndarray, slopes: Any) -> Varied:
    """Report a batch in which some members lie beyond a breakdown, whatever their own status."""
    regression = family.regression
    (estimates, se), status = refits.estimates(regression.rows.nobs)
    status = np.where(is_lost & (status == 0), np.int8(Status.SPURIOUS_ROOT), status)

    def where_sound(values: Array) -> np.ndarray:
        return np.where(status[:, None] == 0, values, np.nan)

    if slopes is not None:
        block = refits.fitted.positions["beta"]
        slopes = where_sound(slopes[:, block] @ regression.coordinates.to_user.T)
    return Varied(where_sound(estimates), where_sound(se), slopes, status, family.doubts)


def along_sizes(solved: Solved, term: int, kind: str, values: np.ndarray, none: float) -> Varied:
    """Refit at each size of a me() term's error. `none` is the value that means no error.

    Past its breakdown a score can have other roots. So one root is followed outward from no error,
    and once that is lost, every larger error has broken down.
    """
    family = _family(solved, term, [kind])
    distances = abs(values - none)
    rungs = np.unique(np.r_[0.0, distances])
    gaps = np.linspace(0, rungs[-1], RUNGS + 1)
    is_far = abs(gaps[:, None] - rungs).min(axis=1) > rungs[-1] / (2 * RUNGS)
    rungs = np.union1d(rungs, gaps[is_far])
    places = np.searchsorted(rungs, distances)
    ladder = none + np.sign(values[np.argmax(distances)] - none) * rungs
    ladder[places] = values

    refits = family.fit({kind: ladder})
    slopes = _slopes_of_roots(family, refits)
    if not _is_one_smooth_path(refits, ladder, slopes):
        refits = _followed(family, kind, ladder, refits)
        slopes = _slopes_of_roots(family, refits)
    is_lost = np.logical_or.accumulate(~refits.fitted.solution.converged)
    whole = _varied(family, refits, is_lost, slopes)
    assert whole.slopes is not None
    return whole._replace(
        estimates=whole.estimates[places],
        se=whole.se[places],
        slopes=whole.slopes[places],
        status=whole.status[places],
    )


def over_rates(solved: Solved, term: int, rates: dict[str, np.ndarray]) -> Varied:
    """Refit at each pair of a mc() term's rates. Any worse than a failed pair fail too."""
    family = _family(solved, term, list(rates))
    refits = family.fit(rates)
    pairs = np.column_stack(list(rates.values()))
    failed = pairs[~np.asarray(refits.fitted.solution.converged)]
    is_lost = (pairs[:, None] <= failed).all(axis=2).any(axis=1)
    return _varied(family, refits, is_lost, None)
