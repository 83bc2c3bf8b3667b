"""What a study works out later must be about the replicates that it ran."""

import jax
import pandas as pd
import pytest
from support import close

import mejax as mj


def test_a_study_says_when_its_draw_reads_a_value_that_has_changed():
    spread = [1.0]
    design = mj.designs.Custom(lambda key: spread[0] * jax.random.normal(key), truth=[0.0])
    study = mj.simulate(design, {"mean": mj.Estimator(lambda t, y: y - t, 0.0)}, n=400, reps=20)
    spread[0] = 5.0
    with pytest.warns(mj.MejaxWarning, match="asymptotic_sd is left empty"):
        assert study.summary()["asymptotic_sd"].isna().all()
    with pytest.warns(mj.MejaxWarning, match="may not be the replicate's data"):
        study.data(0)
    spread[0] = 1.0
    close(study.summary()["asymptotic_sd"], 1 / 20, rtol=0.01)
    close(study.data(0).mean(), study.params["mean"][0])


def line(key):
    x, noise = jax.random.normal(key, (2,))
    return {"x": x, "y": 1 + 2 * x + 0.01 * noise}


@pytest.mark.parametrize("wrap", [lambda series: series, lambda series: {"beta": series}])
def test_a_series_of_true_values_is_matched_by_its_index(wrap):
    design = mj.designs.Custom(line, truth=wrap(pd.Series({"x": 2.0, "Intercept": 1.0})))
    study = mj.simulate(design, {"line": mj.FormulaEstimator("y ~ x")}, n=100, reps=2)
    close(study.params["line"][0], [2, 1], atol=0.01)
