"""Any Python function is a method of a study."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import HERE, ROOT, close

import mejax as mj
from mejax import designs


def draw(key):
    x, noise = jax.random.normal(key, (2,))
    return {"x": x, "y": 1 + 2 * x + noise, "is_high": x > 0}


SLOPE = designs.Custom(draw, truth={"x": 2.0})
LINE = designs.Custom(draw, truth={"Intercept": 1.0, "x": 2.0})
MEAN = mj.Estimator(lambda mean, row: row["y"] - mean, 0.0)


def by_statsmodels(data):
    found = sm.OLS(data["y"], sm.add_constant(data["x"])).fit()
    lower, upper = found.conf_int()[1]
    answer = {"estimate": found.params[1], "se": found.bse[1], "r2": found.rsquared}
    return answer | {"lower": lower, "upper": upper}


def jittered(data, rng):
    """It uses its generator, has its own limits and a statistic, and sometimes fails."""
    if data["x"][0] > 1:
        raise ArithmeticError("the first x\nis too large")
    estimate = data["y"].mean() + rng.normal()
    return {"estimate": estimate, "lower": estimate - 1, "upper": np.inf, "a/b": rng.random()}


def test_a_function_sees_the_replicates_of_the_native_methods():
    def spoiler(data):
        data["y"][:] = 0
        return {"estimate": data["is_high"].sum(), "is_boolean": data["is_high"].dtype == bool}

    ours = mj.FormulaEstimator("y ~ x")
    methods = {"spoiler": spoiler, "ours": ours, "theirs": by_statsmodels}
    study = mj.simulate(SLOPE, methods, n=12, reps=90)
    assert study.backend == "native"
    close(study.params["theirs"], study.params["ours"], 1e-9)
    assert study.statistics["spoiler"]["is_boolean"].all()
    data = study.data(77)
    close(study.statistics["theirs"]["r2"][77], np.corrcoef(data["x"], data["y"])[0, 1] ** 2)
    summary = study.summary(reference="theirs").set_index("method")
    columns = ["bias", "model_se", "coverage", "rejection", "width"]
    close(
        summary.loc["ours", columns].to_numpy(float), summary.loc["theirs", columns].to_numpy(float)
    )
    assert summary["asymptotic_sd"].notna().tolist() == [False, True, False]
    with pytest.warns(mj.MejaxWarning, match="does not change the limits that theirs gave"):
        study.table(alpha=0.1)


def test_the_generator_depends_on_the_seed_n_and_the_replicate_alone():
    def uniform(data, rng):
        return {"estimate": rng.random()}

    alone = mj.simulate(SLOPE, uniform, n=[5, 6], reps=40).params["uniform"]
    beside = mj.simulate(SLOPE, [jittered, uniform], n=6, reps=20, workers=1).params["uniform"]
    other_seed = mj.simulate(SLOPE, uniform, n=6, reps=40, seed=1).params["uniform"]
    close(beside, alone[1, :20], 0)
    assert len(np.unique([*alone.ravel(), *other_seed.ravel()])) == 120


def test_exceptions_are_kept_and_counted():
    study = mj.simulate(SLOPE, [jittered], n=5, reps=40)
    fails = np.array([study.data(i)["x"][0] > 1 for i in range(40)])
    assert study.status["jittered"].tolist() == (fails * mj.Status.RAISED).tolist()
    assert np.isnan(study.statistics["jittered"]["a/b"]).tolist() == fails.tolist()
    (row,) = study.failures().to_dict("records")
    assert row["message"] == "ArithmeticError: the first x is too large"
    assert (row["count"], row["replicate"]) == (fails.sum(), fails.argmax())
    assert study.summary()["failed"].tolist() == [fails.sum()]


@pytest.mark.parametrize("reps", [3, 100_000])
def test_a_function_that_always_fails_stops_the_study_and_saves_nothing(tmp_path, reps):
    calls = itertools.count()

    def misspelt(data):
        next(calls)
        return {"estimate": data["why"].mean()}

    with pytest.raises(mj.InputError, match=r"(?s)every time.*Traceback.*in misspelt.*KeyError"):
        mj.simulate(SLOPE, {"m": misspelt}, n=[5, 6], reps=reps, out=tmp_path)
    assert next(calls) < 100
    assert not list(tmp_path.glob("[!.]*"))


def test_a_function_that_fails_in_only_one_condition_goes_on():
    def needs_rows(data):
        return {"estimate": data["y"][5]}

    study = mj.simulate(SLOPE, needs_rows, n=[5, 6], reps=150, workers=1)
    assert study.summary()["failed"].tolist() == [150, 0]


@pytest.mark.parametrize(
    "answer",
    [
        {"estimate": [1, 2], "se": np.array([3, 4])},
        {"estimate": {"x": 2, "z": 0, "Intercept": 1}, "se": {"Intercept": 3, "x": 4}},
        {"estimate": pd.Series({"x": 2, "Intercept": 1}), "se": [4, 3]},
        {"estimate": pd.Series({"const": 1, "x": 2}), "se": jnp.array([3, 4])},
    ],
)
def test_an_answer_meets_the_truth_by_name(answer):
    study = mj.simulate(LINE, {"m": lambda data: answer}, n=5, reps=1)
    assert study.params["m"].tolist() == [[1, 2]]
    assert study.se["m"].tolist() == [[3, 4]]


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ((1.0, 2.0), "must return a dict"),
        ({"estimate": 1.0}, "truth has 2 values"),
        ({"estimate": {"x": 2, "const": 1}}, "would be set against"),
        ({"estimate": ["1", "2"]}, "real numbers"),
        ({"estimate": [1, 2], "se": 1}, "'se' has 1 values"),
        ({"estimate": [1, 2], "se": [1, -1]}, "negative"),
        ({"estimate": [1, 2], "lower": [0, 0]}, "both 'lower' and 'upper'"),
        ({"estimate": [1, 2], "lower": [0, 3], "upper": [2, 1]}, "is above"),
        ({"estimate": [1, 2], "p": [0.1, 0.2]}, "'p' must be one number"),
    ],
)
def test_a_malformed_answer_is_explained(answer, words):
    with pytest.raises(mj.InputError, match=words):
        mj.simulate(LINE, {"m": lambda data: answer}, n=5, reps=2)


def test_an_estimating_function_is_not_taken_for_a_method():
    with pytest.raises(mj.InputError, match=r"pass mejax.Estimator\(psi, init\)"):
        mj.simulate(SLOPE, {"m": lambda mean, row: row["y"] - mean})


def test_an_estimate_that_is_not_finite_is_a_failure():
    study = mj.simulate(SLOPE, {"m": lambda data: {"estimate": np.nan}}, n=5, reps=2)
    assert study.status["m"].tolist() == [mj.Status.NON_FINITE] * 2


def test_a_function_that_uses_mejax_is_not_given_an_earlier_replicate_s_trace():
    class Model:
        shift = 0.0

    model = Model()

    def psi(mean, y):
        return y - model.shift - mean

    def centred(data):
        model.shift = float(data["y"].mean())
        return {"estimate": mj.estimate(psi, 0.0, data["y"]).params}

    close(mj.simulate(SLOPE, centred, n=5, reps=3).params["centred"], 0, atol=1e-9)


def test_ctrl_c_is_not_a_failed_replicate():
    def interrupted(data):
        assert threading.current_thread() is threading.main_thread()  # where the signal arrives
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mj.simulate(designs.Custom(draw, 1.0), {"ours": MEAN, "m": interrupted}, n=5, workers=2)


def run(function=jittered, reps=300, **options):
    return mj.simulate(
        designs.Custom(draw, 1.0), {"ours": MEAN, "m": function}, 20, reps, **options
    )


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.table(), expected.table(), check_exact=True)
    pd.testing.assert_frame_equal(found.failures(), expected.failures())
    np.testing.assert_equal(found.statistics, expected.statistics)


KILLED = """
import sys, time
from study.test_functions import jittered, run
calls = []
def hangs(data, rng):
    calls.append(None)
    if len(calls) == 100:
        print(flush=True)
        time.sleep(600)
    return jittered(data, rng)
run(hangs, out=sys.argv[1])
"""


def test_a_killed_study_of_a_function_resumes_exactly(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(HERE), str(ROOT)])}
    command = [sys.executable, "-c", KILLED, tmp_path]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        child.send_signal(signal.SIGKILL)
    with pytest.warns(mj.MejaxWarning, match="unfinished"):
        assert 0 < (mj.Study.load(tmp_path).status["m"] >= 0).sum() < 100
    unbroken = run()
    assert_same(run(out=tmp_path), unbroken)
    assert_same(mj.Study.load(tmp_path), unbroken)


def changed(**changes):
    return lambda data, rng: jittered(data, rng) | changes


@pytest.mark.parametrize("change", [{"estimate": 9}, {"lower": -9}, {"a/b": 9}, {"se": 9}])
def test_a_changed_function_is_a_different_study(tmp_path, change):
    run(reps=5, out=tmp_path)
    with pytest.raises(mj.InputError, match="different study"):
        run(changed(**change), reps=9, out=tmp_path)


def test_a_running_time_is_no_change(tmp_path):
    def timed(data):
        return {"estimate": data["y"].mean(), "seconds": time.perf_counter_ns() % 10**6}

    first = run(timed, reps=5, out=tmp_path).statistics["m"]["seconds"]
    close(run(timed, reps=9, out=tmp_path).statistics["m"]["seconds"][:5], first, 0)


@pytest.mark.parametrize("raises", [True, False])
def test_the_saved_failures_of_a_mended_function_are_run_again(tmp_path, raises):
    calls = []

    def mended(data):
        calls.append(None)
        return {"estimate": data["y"].mean(), "first": data["x"][0]}

    def fragile(data):
        if data["x"][0] > 1 and raises:
            raise ArithmeticError
        return {"estimate": np.nan} if data["x"][0] > 1 else mended(data)

    (failure,) = run(fragile, 100, out=tmp_path).failures().to_dict("records")
    assert failure["message"] == ("ArithmeticError" if raises else "its estimate is not finite")
    assert run(fragile, 100, out=tmp_path).summary()["failed"].sum() == failure["count"]
    calls.clear()
    with pytest.warns(mj.MejaxWarning, match=f"runs {failure['count']} failed replicates again"):
        resumed = run(mended, 100, out=tmp_path)
    assert len(calls) < 50
    expected = run(mended, 100)
    assert_same(resumed, expected)
    assert_same(mj.Study.load(tmp_path), expected)


@pytest.mark.parametrize("extra", [{"se": 1.0}, {"lower": 0.0, "upper": 3.0}])
def test_an_interval_that_only_some_replicates_have_is_warned_of(extra):
    def patchy(data):
        return {"estimate": 2.0} | (extra if data["x"][0] > 0 else {})

    study = mj.simulate(SLOPE, patchy, n=5, reps=20)
    lacking = sum(int(study.data(i)["x"][0] <= 0) for i in range(20))
    with pytest.warns(mj.MejaxWarning, match=f"In {lacking} replicates, method 'patchy' gave"):
        assert study.summary()["coverage"].isna().all()
