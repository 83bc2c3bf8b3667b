"""The summary's measures, and the intervals and statistics behind them."""

import json
import math
import shutil
import statistics

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import HERE, close

import mejax as mj
from mejax import designs
from mejax.study.factors import is_taken

ESTIMATES = {"a": [1.0, 2.0, 3.0, 6.0, 9.0], "b": [2.0, 1.0, 3.0, 4.0, math.nan]}
ERRORS = {"a": [1.0] * 5, "b": [1.0, 0.5, 0.2, 2.0, 1.0]}


def recited(name):
    answers = zip(ESTIMATES[name], ERRORS[name], strict=True)
    return lambda data: dict(zip(["estimate", "se"], next(answers), strict=True))


def test_the_measures_are_those_of_morris_white_and_crowther():
    design = designs.Custom(jax.random.normal, truth=2.0)
    study = mj.simulate(design, {name: recited(name) for name in "ab"}, n=2, reps=5)
    summary = study.summary(reference="a")
    # Four fits of b converged: its mean is 2.5, and its variance 5/3. There a's variance is 14/3.
    variances = [1, 0.25, 0.04, 4]
    model_se = math.sqrt(5.29 / 4)
    spread = statistics.variance(variances)
    ratio = model_se / math.sqrt(5 / 3)
    correlation = 7 / math.sqrt(5 * 14)
    z = 1.959963984540054
    expected = {
        "bias": 0.5,
        "bias_mcse": math.sqrt(5 / 3 / 4),
        "model_se": model_se,
        "model_se_mcse": math.sqrt(spread / (4 * 4 * model_se**2)),
        "relative_se_error": 100 * (ratio - 1),
        "relative_se_error_mcse": 100 * ratio * math.sqrt(spread / (4 * 4 * model_se**4) + 1 / 6),
        "relative_precision": 180,
        "relative_precision_mcse": 200 * 2.8 * math.sqrt((1 - correlation**2) / 3),
        "coverage": 0.5,
        "coverage_mcse": 0.25,
        "bias_eliminated_coverage": 0.5,
        "rejection": 1,
        "width": 2 * z * 3.7 / 4,
        "width_mcse": 2 * z * statistics.stdev([1, 0.5, 0.2, 2]) / 2,
        "failed": 1,
    }
    assert summary.loc[1, list(expected)].to_dict() == pytest.approx(expected)
    # The mean of a is 4.2, which only 3 and 6 lie near. The truth is near 1, 2 and 3.
    expected = {
        "coverage": 0.6,
        "bias_eliminated_coverage": 0.4,
        "bias_eliminated_coverage_mcse": math.sqrt(0.4 * 0.6 / 5),
        "relative_precision": 0,
    }
    assert summary.loc[0, list(expected)].to_dict() == pytest.approx(expected)
    assert all(map(is_taken, [*summary, *study.table(), *study.failures()]))
    with pytest.raises(mj.InputError, match="Unknown method 'c'"):
        study.summary(reference="c")


def draw_with_gaps(key):
    x, y, gap = jax.random.normal(key, (3,))
    return {"x": jnp.where(gap > 1, np.nan, x), "y": y}


NO_SLOPE = designs.Custom(draw_with_gaps, truth=[0.0, 0.0])
LINEAR = {"linear": mj.FormulaEstimator("y ~ x")}


def t_limits(study, alpha=0.05):
    """Return the upper limits of the slope, from the number of complete rows in each replicate."""
    rows = [np.isfinite(study.data(i, source=NO_SLOPE)["x"]).sum() for i in range(study.reps)]
    critical = stats.t.isf(alpha / 2, np.array(rows) - 2)
    return study.params["linear"][:, 1] + critical * study.se["linear"][:, 1]


def upper_limits(study, alpha=0.05):
    return study.table(alpha).query("method == 'linear' and term == 'beta1'")["upper"]


def polyfit(data):
    is_complete = np.isfinite(data["x"])
    return {"estimate": np.polyfit(data["x"][is_complete], data["y"][is_complete], 1)[::-1]}


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC0"}, {"backend": "xla"}])
def test_a_linear_model_has_the_t_interval_of_each_replicate_s_rows(options):
    study = mj.simulate(NO_SLOPE, {"polyfit": polyfit} | LINEAR, n=10, reps=8, **options)
    close(study.params["linear"], study.params["polyfit"])
    close(upper_limits(study, 0.2), t_limits(study, 0.2))


def test_the_exact_t_interval_covers():
    summary = mj.simulate(NO_SLOPE, LINEAR, n=10, reps=4000).summary(asymptotic=False)
    close(summary["coverage"], 0.95, atol=4 * math.sqrt(0.95 * 0.05 / 4000))
    close(summary["rejection"], 1 - summary["coverage"])


def test_an_estimator_s_own_interval_and_hansen_s_test_are_saved(tmp_path):
    def mean(centre, y):
        return y - centre

    methods = {
        "t": mj.Estimator(mean, 0.0, df=3),
        "percentile": mj.Estimator(mean, 0.0, cov_type=mj.Bootstrap(40)),
        "gmm": mj.Estimator(lambda centre, y: jnp.array([y - centre, (y - centre) ** 2 - 1]), 0.0),
    }
    design = designs.Custom(jax.random.normal, 0.0)
    for reps in (100, 400):
        mj.simulate(design, methods, n=400, reps=reps, out=tmp_path)
    study = mj.Study.load(tmp_path)
    rows = study.table().query("replicate == 399").set_index("method")
    close(rows["upper"]["t"], rows["estimate"]["t"] + stats.t.isf(0.025, 3) * rows["se"]["t"])
    alone = methods["percentile"].fit(study.data(399, source=design))
    close(rows.loc["percentile", ["lower", "upper"]].to_numpy(float), np.ravel(alone.conf_int()))
    hansen = study.statistics["gmm"]
    close(hansen["j_pvalue"], stats.chi2.sf(hansen["j_stat"], 1))
    close((hansen["j_pvalue"] < 0.05).mean(), 0.05, atol=4 * math.sqrt(0.95 * 0.05 / 400))


def test_a_study_of_a_formula_can_be_pickled():
    study = mj.simulate(mj.designs.Custom(draw_with_gaps, [0.0, 0.0]), LINEAR, n=10, reps=3)
    assert cloudpickle.loads(cloudpickle.dumps(study)).table().equals(study.table())


def test_a_normal_interval_is_not_stored(tmp_path):
    mean = {"mean": mj.Estimator(lambda mean, y: y - mean, 0.0)}
    mj.simulate(designs.Custom(jax.random.normal, 0.0), mean, n=5, reps=3, out=tmp_path)
    with np.load(next(tmp_path.glob("chunk-*"))) as chunk:
        assert sorted(chunk) == ["params", "se", "status", "task"]


def test_a_formula_s_study_of_version_1_gains_its_t_intervals(tmp_path):
    folder = shutil.copytree(HERE / "study" / "saved_formula_v1", tmp_path / "study")
    old_manifest = (folder / "study.json").read_text()
    assert json.loads(old_manifest)["version"] == 1
    old = mj.Study.load(folder)
    normal = old.params["linear"][:, 1] + stats.norm.isf(0.025) * old.se["linear"][:, 1]
    close(upper_limits(old), normal)

    longer = mj.simulate(NO_SLOPE, LINEAR, n=10, reps=9, out=folder)
    close(longer.params["linear"][:6], old.params["linear"], 0)
    close(upper_limits(longer), t_limits(longer))
    pd.testing.assert_frame_equal(mj.Study.load(folder).table(), longer.table(), check_exact=True)
    assert json.loads((folder / "study.json").read_text())["version"] == 2

    # A run that is killed before it writes the manifest leaves the study as it was.
    (folder / "study.json").write_text(old_manifest)
    close(upper_limits(mj.Study.load(folder)), normal)
    mj.simulate(NO_SLOPE, LINEAR, n=10, reps=6, out=folder)
    close(upper_limits(mj.Study.load(folder)), t_limits(longer)[:6])
