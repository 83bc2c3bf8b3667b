"""A formula means the same in other rows: a validation table, new data, or a row under JAX."""

import jax
import numpy as np
import pytest
from support import close, same_fit, table

import mejax as mj
from mejax.formula.survival import rounded

FRAME = table()[["y", "x", "size", "event"]]
NOISE = np.random.default_rng(99).normal(size=(2, len(FRAME)))
MAIN = FRAME.assign(w=FRAME["x"] + 0.3 * NOISE[0]).drop(columns="x")
CHECKED = FRAME.assign(w=FRAME["x"] + 0.3 * NOISE[1])


@pytest.mark.parametrize(
    "values",
    [FRAME["size"], list(FRAME["size"]), np.where(FRAME["event"], "a", "b"), NOISE.T],
    ids=["series", "list", "text", "matrix"],
)
def test_values_for_the_rows_of_the_fit_are_not_used_for_other_rows(values):
    context = {"q": values}
    with pytest.raises(mj.InputError, match="validation table.*'q'"):
        mj.fit("y ~ me(w, truth=x) + q", MAIN, validation=CHECKED, context=context)
    fit = mj.fit("y ~ w + q", MAIN, context=context)
    with pytest.raises(mj.InputError, match="'q'"):
        fit.predict(CHECKED)


def test_a_constant_does_not_stand_in_for_a_column_that_new_data_lack():
    fit = mj.fit("y ~ I(w * pi)", MAIN.assign(pi=FRAME["size"]))
    with pytest.raises(mj.InputError, match="'pi'"):
        fit.predict(CHECKED)


def test_a_validation_table_brings_its_own_column_and_shares_the_constants():
    context = {"q": FRAME["size"], "k": 2.0}
    checked = CHECKED[::-1].reset_index(drop=True).assign(q=lambda rows: rows["size"])
    same_fit(
        mj.fit("y ~ me(w, truth=x) + I(q * k)", MAIN, validation=checked, context=context),
        mj.fit("y ~ me(w, truth=x) + I(size * 2)", MAIN, validation=checked),
    )


def test_rounding_ties_equal_short_decimals_and_no_others():
    generator = np.random.default_rng(0)
    hundredths = np.tile(np.arange(2000), 20)
    entry = generator.integers(0, 200_000, len(hundredths))
    times = np.asarray(jax.jit(rounded)((entry + hundredths) / 100 - entry / 100))
    np.testing.assert_array_equal(np.unique(times, return_inverse=True)[1], hundredths)


def test_times_that_differ_by_rounding_are_tied_under_jit():
    entry = np.random.default_rng(0).integers(300, 700, len(FRAME))
    tenths = np.ceil(3 * FRAME["size"].to_numpy())
    rows = {name: FRAME[name].to_numpy(float) for name in ("x", "event")}
    expected = mj.fit("Surv(tenths, event) ~ x", rows | {"tenths": tenths}).params
    rows |= {"entered": entry / 10, "left": (entry + tenths) / 10}
    estimator = mj.FormulaEstimator("Surv(left - entered, event) ~ x")
    estimator.fit(rows)
    close(jax.jit(estimator.fit)(rows).params, expected, 1e-6)
