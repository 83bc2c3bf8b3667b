"""Cox's sums over risk sets stay accurate when some rows' risks dwarf the others'."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import close

import mejax as mj
from mejax.scores import risk_sets
from mejax.scores.cox import Cox, Pieces


def cohort(n=400):
    """Two groups, of which one is followed long after the other."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    g = rng.integers(0, 2, n)
    wait = rng.exponential(np.exp(-0.7 * x))
    lost = rng.exponential(1.5, n)
    t = np.minimum(wait, lost).round(2) + 0.01
    columns = {"x": x, "g": g, "t": t, "e": 1 * (wait < lost)}
    return pd.DataFrame(columns | {"start": 100.0 * g, "stop": 100 * g + t})


@pytest.mark.parametrize("size", [1, 2, 7, 8, 31, 64])
def test_sums_by_blocks_are_the_sums_over_the_rows_at_risk(size):
    rng = np.random.default_rng(size)
    start = rng.integers(0, 10, size) + 0.0
    stop = start + rng.integers(1, 8, size)
    stratum = rng.integers(0, 2, size)
    slot = risk_sets.slots(risk_sets.Spell(stop, start, stratum))
    values = np.exp(60 * rng.normal(size=(size, 2)))
    # Entry [i, j] says whether row j is at risk at the time of row i.
    at_risk = (start < stop[:, None]) & (stop[:, None] <= stop) & (stratum == stratum[:, None])
    close(risk_sets.at_risk_by_blocks(values, slot), at_risk @ values, 1e-13)
    close(risk_sets.while_at_risk_by_blocks(values, slot), at_risk.T @ values, 1e-13)


@pytest.mark.parametrize("shift", [-100, 100])
def test_survival_in_a_stratum_ignores_the_level_of_x_in_another(shift):
    rows = cohort()
    formula = "Surv(t, e) ~ x + strata(g)"
    expected = mj.fit(formula, rows)
    found = mj.fit(formula, rows.assign(x=rows.x + shift * rows.g))
    for g in (0, 1):
        close(
            found.survival({"x": [shift * g], "g": [g]}, [0.5, 1]),
            expected.survival({"x": [0], "g": [g]}, [0.5, 1]),
        )
    close(found.llf, expected.llf, 1e-10)


@pytest.mark.parametrize("shift", [-100, -25, 25, 40, 100])
def test_a_covariate_may_change_its_level_between_periods(shift):
    rows = cohort()
    expected = mj.fit("Surv(t, e) ~ x + strata(g)", rows)
    found = mj.fit("Surv(start, stop, e) ~ x", rows.assign(x=rows.x + shift * rows.g))
    close([found.params, found.bse], [expected.params, expected.bse])
    close(found.llf, expected.llf, 1e-10)


def test_the_score_and_its_derivative_are_as_accurate_in_a_traced_batch():
    rows = cohort(60)
    slot = risk_sets.slots(risk_sets.Spell(rows.stop.to_numpy(), rows.start.to_numpy()))

    def score(beta, shift):
        x = rows.x.to_numpy() + shift * rows.g.to_numpy()
        risk = jax.numpy.exp(beta * x)
        moment = (risk * x)[:, None]
        pieces = Pieces(rows.e.to_numpy(float), x[:, None], risk, moment, np.ones(60))
        return Cox().combine(pieces, slot).sum()

    batch = jax.jit(jax.vmap(jax.value_and_grad(score), (None, 0)))
    values, slopes = batch(0.7, np.array([0.0, 100.0, -100.0]))
    by_running_sums = batch(0.7, np.zeros(3))
    close([values, slopes], by_running_sums, 1e-8)
