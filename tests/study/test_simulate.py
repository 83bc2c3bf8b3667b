import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from support import ACM_CASES, close, counts_design, quadratic_design

import mejax as mj
from mejax import designs, laws

MEAN = mj.Estimator(lambda m, y: y - m, 0.0)


@pytest.mark.parametrize(
    ("name", "case"), [("poisson-normal", "design1_var_0.5"), ("poisson-gumbel", "design2_var_0.5")]
)
def test_the_published_studies(name, case):
    settings = mj.read_study(name)
    assert (len(settings["design"]), settings["n"], settings["reps"]) == (5, [5000], 10_000)
    study = mj.simulate(**settings | {"design": settings["design"]["var=0.5"], "reps": 1500})
    assert study.backend == "native"
    for method, rows in study.summary().groupby("method"):
        expected = ACM_CASES[case]["naive_bias"] if method == "naive" else 0
        assert (abs(rows["bias"] - expected) < 4 * rows["bias_mcse"] + 3 / 5000).all() and not rows[
            "failed"
        ].any()
        key = "cpn_estimated" if method == "cpn" else method
        close(rows["asymptotic_sd"], np.sqrt(np.diag(ACM_CASES[case]["acm"][key]) / 5000), 1e-4)
        if method != "naive":
            assert (abs(rows["coverage"] - 0.95) < 4 * rows["coverage_mcse"]).all()


def test_a_replicate_depends_on_nothing_else():
    design = counts_design()
    base = mj.simulate(design, ["naive", "cs"], 150, 300, 5)
    for other in (
        mj.simulate(design, ["pcs"], 150, 40, 5, workers=1),
        mj.simulate(design, ["cs"], 150, 40, 5, backend="xla"),
        mj.simulate({"a": counts_design(0.1), "b": design}, ["qs", "cs"], [60, 150], 40, 5).select(
            "b", 150
        ),
    ):
        close(other.params[other.methods[-1]], base.params["cs"][:40], 1e-10)
        close(other.se[other.methods[-1]], base.se["cs"][:40], 1e-9)
    assert not np.isin(
        mj.simulate(design, ["cs"], 150, 40, 6).params["cs"], base.params["cs"]
    ).any()
    data = jax.tree.map(np.array, base.data(17))
    expected = sm.Poisson(data["y"], sm.add_constant(data["w"])).fit(disp=0, cov_type="HC0")
    close([base.params["naive"][17], base.se["naive"][17]], [expected.params, expected.bse])


def test_the_summary_of_a_mean_matches_its_theory():
    study = mj.simulate(
        designs.Custom(lambda key: 0.3 + 2 * jax.random.normal(key), 0.3), {"mean": MEAN}, 400, 4000
    )
    (row,) = study.summary().itertuples()
    assert list(study.summary())[:15] == (
        """design n method term truth bias bias_mcse median_bias sd rmse mean_se asymptotic_sd
        coverage coverage_mcse failed""".split()
    )
    close([row.sd, row.rmse, row.mean_se, row.asymptotic_sd], 0.1, 4 / np.sqrt(8000))
    close([row.bias_mcse, row.sd_mcse], [0.1 / np.sqrt(4000), 0.1 / np.sqrt(8000)], 0.1)
    assert (
        abs(row.coverage - 0.95) < 4 * row.coverage_mcse
        and abs(row.rejection - 0.851) < 4 * row.rejection_mcse
    )


def test_failures_are_counted():
    study = mj.simulate(counts_design(1.5), ["cs"], 30, 500)
    failed = study.status["cs"] != 0
    assert 20 < failed.sum() == study.summary(asymptotic=False)["failed"][0]
    assert (np.isnan(study.params["cs"]).all(axis=1) == failed).all()


def test_a_spurious_root_is_not_converged():
    """At this root the corrected likelihood has a saddle, not a maximum."""
    from mejax.engine import Batch, BatchRunner

    design = counts_design(0.4)
    runner = BatchRunner(Batch.single(design.sample(1, 200)))
    statuses = {
        int(runner.fit(design.estimator("cs"), start={"beta": np.array([a, b])}).solution.status[0])
        for a in (-2.0, 0.0)
        for b in np.linspace(0, 12, 25)
    }
    assert {mj.Status.CONVERGED, mj.Status.SPURIOUS_ROOT} <= statuses


def test_new_numbers_in_a_design_compile_nothing():
    chex.clear_trace_counter()
    draw = chex.assert_max_traces(lambda key, mean: mean + jax.random.normal(key), n=1)
    study = mj.simulate(
        {m: designs.Custom(draw, m, args=(m,)) for m in (1.0, 5.0)}, {"mean": MEAN}, [20, 30], 10
    )
    close(study.params["mean"][2] - study.params["mean"][0], 4)


def test_dependent_rows_a_start_from_data_and_a_report():
    def sample(key, n):
        return jnp.cumsum(jax.random.normal(key, (n,)))

    moments = mj.Estimator(
        lambda p, y: {"m": y - p["m"], "v": (y - p["m"]) ** 2 - p["v"]},
        lambda y: {"m": y.mean(), "v": 1.0},
        report=lambda p: jnp.sqrt(p["v"]),
    )
    study = mj.simulate(designs.Custom(sample=sample, truth=1.0), {"sd": moments}, 50, 7)
    close(study.params["sd"][:, 0], [np.std(study.data(i)) for i in range(7)])
    assert study.summary()["asymptotic_sd"].isna().all()


def test_jax_s_own_poisson_sampler_and_gmm_run_in_a_study():
    design = designs.Custom(lambda key: jax.random.poisson(key, 3.0), 3.0)
    gmm = mj.Estimator(lambda m, y: jnp.array([y - m, (y - m) ** 2 - m]), 2.0)
    study = mj.simulate(design, {"mean": MEAN, "gmm": gmm}, 300, 20)
    close(study.params["mean"][3], np.mean(np.array(study.data(3))))
    assert (abs(study.params["gmm"] - study.params["mean"]) < 0.1).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"methods": ["niave"]}, "Did you mean 'naive'"),
        ({"methods": ["cpn"]}, "does not suit"),
        ({"methods": {"mine": MEAN}}, "psi failed"),
        ({"methods": {"mine": mj.Estimator(lambda m, r: r["y"] - m, 0.0)}}, "truth has 3"),
        ({"n": 0}, "n must"),
        ({"reps": 2.5}, "reps must"),
        ({"reps": 2 * 10**9}, "GB"),
        ({"nuisance": "guessed"}, "nuisance"),
        ({"design": laws.Zero()}, "design must"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(mj.InputError, match=words):
        mj.simulate(
            **{"design": quadratic_design(), "methods": ["cs"], "n": 50, "reps": 2} | options
        )
