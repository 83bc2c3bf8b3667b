"""The bootstrap. A resample is a vector of weights, so the data are never copied."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._errors import FitError, InputError, one_of, warn, whole_number
from ..engine import Batch, BatchRunner
from ..formula.inputs import Inputs, Survey
from ..methods.model import Model
from ..parallel import run_tasks
from .regression import Regression
from .signal import batch_signal
from .solved import Solved

Copies = Callable[[np.random.Generator], np.ndarray]  # how often a resample takes each row


def unit_of(regression: Regression, by: str | None) -> str:
    inputs = regression.inputs
    usual = "row" if inputs.cluster is None else "cluster"
    by = one_of("by", by or usual, ("row", "cluster"))
    if by != usual and (by == "cluster" or regression.model.is_correlated or inputs.survey):
        raise InputError(
            "Resampling by cluster needs a fit with cluster=, and a GEE or a survey with clusters "
            "can be resampled by cluster only."
        )
    return by


def _within_strata(survey: Survey) -> Copies:
    """n - 1 of each stratum's n units, rescaled (Rao and Wu, 1988)."""
    order, sizes = np.argsort(survey.stratum, kind="stable"), np.bincount(survey.stratum)
    firsts, counts = (np.repeat(x, sizes - 1) for x in (np.cumsum(sizes) - sizes, sizes))
    scale = (sizes / (sizes - 1))[survey.stratum]

    def copies(rng: np.random.Generator) -> np.ndarray:
        taken = np.bincount(order[firsts + rng.integers(counts)], minlength=len(order))
        return (scale * taken)[survey.unit]

    return copies


def _scheme(inputs: Inputs, by: str) -> Copies:
    if inputs.survey is not None:
        return _within_strata(inputs.survey)
    if by == "row" and (counts := inputs.counts) is not None:
        return lambda rng: rng.multinomial(inputs.nobs, counts / counts.sum()) / counts
    unit = np.arange(inputs.n) if by == "row" or inputs.cluster is None else inputs.cluster
    units = int(unit.max()) + 1
    return lambda rng: np.bincount(rng.integers(units, size=units), minlength=units)[unit]


def _with_other_studies(
    regression: Regression, generators: list[np.random.Generator]
) -> tuple[Model, list[np.ndarray]]:
    """Each resample takes a validation study's estimates from their normal approximation."""
    measurements, roots = list(regression.model.measurements), []
    for i, loan in regression.loans.items():
        own, cov = measurements[i], loan.cov
        draws = [rng.multivariate_normal(own.root, cov, check_valid="ignore") for rng in generators]  # type: ignore[attr-defined]
        roots.append(np.array(draws))
        measurements[i] = replace(own, root=roots[-1])  # type: ignore[call-arg]
    return replace(regression.model, measurements=tuple(measurements)), roots


def resample(solved: Solved, reps: int, seed: int, by: str, workers: int | None) -> np.ndarray:
    """A row of the user's coefficients for each resample, and NaN where its fit failed."""
    regression, outcome = solved.regression, solved.regression.model.outcome
    reps, seed = whole_number("reps", reps, 2, 10**7), whole_number("seed", seed, 0, 2**63 - 1)
    scheme, whole = _scheme(regression.inputs, by), regression.batch
    size = int(np.clip((2**15 if outcome.coupled else 2**19) // whole.n, 1, min(reps, 512)))
    to_user = regression.basis.to_user @ solved.combination

    def refit(first: int) -> np.ndarray:
        generators = [np.random.default_rng([seed, i]) for i in range(first, first + size)]
        copies = np.stack([scheme(rng) for rng in generators]).astype(float)
        batch = whole.weighted(copies if whole.weights is None else copies * whole.weights)
        if outcome.coupled:
            table = batch.data
            batch = Batch.of(
                table._replace(place=outcome.resampled(table.place, copies)), batch.weights
            )
        model, varying = _with_other_studies(regression, generators)
        runner = BatchRunner(batch, expected_fits=reps, varying=varying)
        again = runner.fit(regression.stage.given(model), start=solved.params)
        good = batch_signal(regression.method_name, model, runner, again)
        return np.where(good[:, None], again.solution.last, np.nan) @ to_user.T

    chunks = dict(run_tasks(refit, range(0, reps, size), workers))
    draws = np.concatenate([chunks[i] for i in sorted(chunks)])[:reps]
    failed = int(np.isnan(draws).any(axis=1).sum())
    if failed > reps - 2:
        raise FitError(f"{failed} of the {reps} bootstrap fits failed.")
    if failed > 0.01 * reps:
        warn(
            f"{failed} of the {reps} bootstrap fits failed. The intervals describe the rest, and "
            "may be too narrow."
        )
    return draws
