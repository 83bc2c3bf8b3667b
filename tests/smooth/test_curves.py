import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.integrate import quad
from support import close, read_data, same_fit

import mejax as mj
from mejax import designs, laws
from mejax.smooth.kernels import Error, Kernels

FRAME = read_data("curve_simulated.csv")
FORMULA = "y ~ x1 + x2 + x3 + s(me(t, law=Laplace(sd=0.5)))"


def frame_of(design, seed, n=500):
    data = design.sample(seed, n)
    return {"y": data["y"], "t": data["t"], **{f"x{j + 1}": data["x"][:, j] for j in range(3)}}


@pytest.mark.parametrize("law", [laws.Laplace(sd=0.5), laws.Normal(sd=0.3)])
def test_the_kernels_deconvolve(law):
    kernels = Kernels.of(Error(law, 0, 0, np.ones(1)), 0.5, 64)
    errors, weights = law.nodes(60)
    u = 1.3
    found = (
        weights
        @ kernels.of_rows(0.5 * u + errors, np.zeros(len(errors), int))
        @ kernels.of_grid(np.zeros(1))[:, 0].T
    )
    close(
        0.5 * found,
        u ** np.arange(3) * quad(lambda t: np.cos(t * u) * (1 - t * t) ** 3, 0, 1)[0] / np.pi,
        1e-8,
    )


def test_profile_is_unbiased_when_x_is_related_to_z():
    study = mj.simulate(designs.PartiallyLinear(relation=0.5), ["profile"], 500, 300)
    row = study.summary().iloc[0]
    assert abs(row["bias"]) < 0.02 and row["sd"] < 0.055 and row["coverage"] >= 0.92


def test_the_curve_and_its_band():
    design, grid = designs.PartiallyLinear(), np.linspace(-1, 1, 21)
    curves = [mj.fit(FORMULA, frame_of(design, seed)).curve(grid) for seed in range(100)]
    truth = np.array(design.curve(grid))
    assert np.mean([np.sqrt(np.mean((c["estimate"] - truth) ** 2)) for c in curves]) <= 0.10
    assert np.mean([(c["lower"] <= truth) & (truth <= c["upper"]) for c in curves]) >= 0.90
    close(np.mean([c["density"][10] for c in curves]), 1 / (1.56 * np.sqrt(2 * np.pi)), 0.08)


def test_units_and_origin_change_nothing():
    base = mj.fit(FORMULA, FRAME)
    fit = mj.fit(
        FORMULA.replace("0.5", "500"), FRAME.assign(t=1000 * FRAME["t"] + 1e6, x1=FRAME["x1"] + 50)
    )
    same_fit(fit, base, 1e-6)
    close(fit.curve([1e6])["estimate"] + 50 * fit.params["x1"], base.curve([0])["estimate"], 1e-5)
    close(
        base.predict(FRAME[:3]),
        FRAME[["x1", "x2", "x3"]][:3] @ base.params + base.curve(FRAME["t"][:3])["estimate"],
    )
    assert base.curve([99.0])["estimate"].isna().all()


def test_the_error_can_come_from_repeated_readings():
    rng = np.random.default_rng(0)
    z = rng.normal(0, 1.5, 6000)
    a, b = z + rng.laplace(0, 0.5, (2, 6000))
    frame = {
        "y": z + rng.normal(0, 0.3, 6000),
        "a": a,
        "b": np.where(rng.random(6000) < 0.3, np.nan, b),
    }
    at = np.array([-1.5, 1.5])
    for term in ("a, b", "a, replicates=pairs"):
        fit = mj.fit(f"y ~ s(me({term}))", frame, context={"pairs": rng.laplace(0, 0.5, (4000, 2))})
        curve = fit.curve(at)
        assert (abs(curve["estimate"] - at) < 4 * curve["se"] + 0.02).all() and fit.params.empty
        assert (abs(fit.naive.curve(at)["estimate"] - at) > 0.12).all()


def test_the_paper_s_estimators_warn_when_x_is_related():
    with pytest.warns(mj.MejaxWarning, match="x1 is related"):
        mj.fit(FORMULA, frame_of(designs.PartiallyLinear(relation=0.5), 0), method="integral")


@pytest.mark.parametrize(
    ("term", "options", "words"),
    [
        ("s(me(t, law=Gumbel()))", {}, "symmetric"),
        ("s(me(t))", {}, "needs var="),
        ("s(me(t, sd=3))", {}, "no signal"),
        ("s(me(t, sd=0.5), bandwidth=0.02)", {}, "too small"),
        ("s(me(t, sd=0.5), limits=(2, -2))", {}, "limits"),
        ("s(me(t, sd=0.5)) + t", {}, "as exact"),
        ("s(me(t, sd=0.5))", {"link": "log"}, "identity link"),
        ("s(me(t, sd=0.5))", {"method": "cs"}, "profile"),
    ],
)
def test_bad_input_is_named(term, options, words):
    with pytest.raises(mj.InputError, match=words):
        mj.fit(f"y ~ x1 + {term}", FRAME, **options)


def test_a_large_error_does_not_wreck_the_linear_terms():
    """Age is all but unrelated to fibre, so least squares gives the standard errors to expect."""
    frame = mj.datasets.nhanes().dropna(subset=["hdl", "fiber2"])
    fit = mj.fit("hdl ~ age + s(me((sqrt(fiber1) + sqrt(fiber2)) / 2, var=0.49))", frame)
    expected = smf.ols("hdl ~ age + np.sqrt(fiber1)", frame).fit(cov_type="HC0")
    assert 0.9 < fit.bse["age"] / expected.bse["age"] < 1.7
    assert abs(fit.params["age"] - expected.params["age"]) < fit.bse["age"]
