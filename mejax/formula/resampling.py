"""The bootstrap. A resample is a vector of weights, so the data are never copied."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from .._errors import FitError, InputError, confidence_level, one_of, warn, whole_number
from .._text import text_table
from ..engine.estimator import Fitted, HostRunner, Staged
from ..engine.rows import Batch
from ..engine.workers import run_tasks
from .regression import Regression
from .signal import batch_signal


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """What `Fit.bootstrap` returns.

    Attributes:
        params: The original estimates.
        draws: A row of estimates for each resample, NaN where its fit failed.
        failed: How many failed.
        by: "row" or "cluster".
    """

    params: pd.Series
    draws: pd.DataFrame
    failed: int
    by: str

    @property
    def bse(self) -> pd.Series:
        return self.draws.std().rename("se")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile limits, in the columns 0 and 1."""
        return self.draws.quantile([alpha / 2, (1 + confidence_level(alpha)) / 2]).T.set_axis(
            [0, 1], axis=1
        )

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """By term: estimate, se, lower and upper."""
        limits = self.conf_int(alpha)
        return pd.DataFrame(
            {"estimate": self.params, "se": self.bse, "lower": limits[0], "upper": limits[1]}
        ).rename_axis("term")

    def __repr__(self) -> str:
        return self._text(0.05)

    def _text(self, alpha: float) -> str:
        return (
            f"Bootstrap by {self.by}: {len(self.draws)} resamples, {self.failed} failed; "
            f"percentile limits.\n{text_table(self.table(alpha), index=True)}"
        )


def bootstrap(
    regression: Regression,
    estimator: Staged,
    fitted: Fitted,
    method: str,
    params: pd.Series,
    reps: int,
    seed: int,
    by: str | None,
    workers: int | None,
) -> Bootstrap:
    inputs = regression.inputs
    reps = whole_number("reps", reps, 2, 10**7)
    seed = whole_number("seed", seed, 0, 2**63 - 1)
    by = one_of("by", by or ("row" if inputs.cluster is None else "cluster"), ("row", "cluster"))
    if (by == "cluster" and inputs.cluster is None) or (by == "row" and regression.is_gee):
        raise InputError(
            "Resampling by cluster needs a fit with cluster=, and a GEE can be resampled by "
            "cluster only."
        )
    unit = inputs.cluster if by == "cluster" and inputs.cluster is not None else np.arange(inputs.n)
    units, start = int(unit.max()) + 1, jax.tree.map(lambda x: x[0], fitted.last)
    size = int(np.clip((2**15 if regression.is_gee else 2**19) // inputs.n, 1, min(reps, 512)))

    def refit(first: int) -> np.ndarray:
        rng = (np.random.default_rng([seed, i]) for i in range(first, first + size))
        copies = np.stack(
            [np.bincount(g.integers(units, size=units), minlength=units)[unit] for g in rng]
        ).astype(float)
        batch = regression.batch.weighted(copies * regression.weights)
        if regression.is_gee:
            batch = Batch.of(batch.data | {"copies": copies}, batch.weights)
        runner = HostRunner(batch, fits=reps)
        again = runner(estimator, start=start)
        good = batch_signal(regression, runner, method, again, regression.known)
        return np.where(good[:, None], again.last["beta"], np.nan) @ regression.basis.to_user.T

    chunks = dict(run_tasks(refit, range(0, reps, size), workers))
    draws = pd.DataFrame(
        np.concatenate([chunks[i] for i in sorted(chunks)])[:reps], columns=params.index
    )
    failed = int(draws.isna().any(axis=1).sum())
    if failed > reps - 2:
        raise FitError(f"{failed} of the {reps} bootstrap fits failed.")
    if failed > 0.01 * reps:
        warn(
            f"{failed} of the {reps} bootstrap fits failed. The intervals describe the rest, and "
            "may be too narrow."
        )
    return Bootstrap(params, draws, failed, by)
