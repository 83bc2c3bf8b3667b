import numpy as np
import pytest
from support import close, read_data, same_fit

import mejax as mj
from mejax import designs

FRAME = read_data("spatial_simulated.csv")
FORMULA = "y ~ me(w) + spatial(east, north)"


@pytest.mark.parametrize("method", ["two_stage", "corrected"])
def test_unit_origin_and_rotation_change_nothing(method):
    turned = (FRAME["east"] + 1j * FRAME["north"]).to_numpy() * 1000 * np.exp(0.7j) + 5e6
    base, fit = (
        mj.fit(FORMULA, frame, method=method)
        for frame in (FRAME, FRAME.assign(east=turned.real, north=turned.imag))
    )
    same_fit(fit, base, 1e-6)
    close(
        fit.surface(np.column_stack([turned.real, turned.imag])[:5])["estimate"],
        base.surface(FRAME[:5])["estimate"],
        1e-5,
    )


def test_longitude_and_latitude_are_projected():
    degrees = FRAME.assign(
        lat=60 + FRAME["north"] / 1e4, lon=10 + FRAME["east"] / 1e4 / np.cos(np.radians(60.004))
    )
    fit = mj.fit("y ~ me(w) + spatial(lon, lat)", degrees)
    same_fit(fit, mj.fit(FORMULA, FRAME), 0.01)
    assert "projected" in str(fit)


def test_the_naive_fit_is_penalised_least_squares_with_repeated_sites():
    rng = np.random.default_rng(0)
    frame = FRAME.assign(
        east=FRAME["east"].round(-1), north=FRAME["north"].round(-1), c=rng.normal(size=500)
    )
    knots = [rng.uniform(0, 80, (k, 2)) for k in (12, 30)]
    with pytest.warns(mj.MejaxWarning, match="strength"):
        mj.fit(FORMULA, FRAME.assign(w=frame["c"]))
    fit = mj.fit(
        "y ~ c + me(w) + spatial(east, north, knots=k, penalty=(0.3, 0.01))",
        frame,
        context={"k": knots},
        method="naive",
    )
    sites = frame[["east", "north"]].to_numpy()
    sites, first = ((x - sites.mean(0)) / np.sqrt(sites.var(0).sum()) for x in (sites, knots[0]))

    def radial(a):
        r = np.linalg.norm(a[:, None] - first, axis=2)
        return r**2 * np.log(r + 1e-300) @ free

    free = np.linalg.svd(np.column_stack([np.ones(12), first]))[0][:, 3:]
    x = np.column_stack([frame["c"], frame["w"], np.ones(500), sites, radial(sites)])
    beta = np.linalg.solve(x.T @ x + np.pad(0.3 * free.T @ radial(first), (5, 0)), x.T @ frame["y"])
    close(fit.params, beta[:2])
    close(fit.predict(frame), x @ beta, 1e-6)


def test_the_study_s_estimators_remove_the_bias():
    rows = mj.simulate(designs.Spatial(), None, 500, 100).summary().set_index("method")
    assert rows.loc["naive", "bias"] < -0.35
    assert abs(rows.loc["two_stage", "bias"] - 0.028) < 0.06
    assert abs(rows.loc["corrected", "bias"]) < 4 * rows.loc["corrected", "bias_mcse"]
    assert rows.loc["corrected", "coverage"] > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 100)


def test_the_corrected_interval_is_honest_for_a_very_smooth_covariate():
    design = designs.Spatial(x_range=9, smooth_x=True)
    row = mj.simulate(design, ["corrected"], 500, 150).summary().iloc[0]
    assert abs(row["bias"]) < 4 * row["bias_mcse"]
    assert abs(row["mean_se"] / row["sd"] - 1) < 3 / np.sqrt(2 * 150)


def test_the_simulated_error_is_near_the_model_based_one():
    close(mj.fit(FORMULA, FRAME, cov_type="simulated").bse, mj.fit(FORMULA, FRAME).bse, 0.1)


def test_zinc_falls_with_elevation_on_the_meuse():
    with pytest.warns(mj.MejaxWarning, match="strength"):
        fit = mj.fit("log(zinc) ~ me(elev) + spatial(x, y)", read_data("meuse.csv"))
    assert fit.params["elev"] < fit.naive.params["elev"] < 0 and fit.nobs == 155


@pytest.mark.parametrize(
    ("term", "columns", "words"),
    [
        ("spatial(east, north, knots=(30, 30))", {}, "bases are the same"),
        ("spatial(east, north, knots=(30, 900))", {}, "number of knots"),
        ("spatial(east, north)", {"north": 2 * FRAME["east"] + 1}, "one line"),
        (
            "spatial(east, north)",
            {"east": FRAME["east"] > 40, "north": FRAME["north"] > 40},
            "4 distinct sites",
        ),
        ("spatial(east, north) + east", {}, "collinear|named east"),
        ("spatial(east, 9 * north, lonlat=True)", {}, "latitude"),
        ("spatial(east)", {}, "two coordinates"),
    ],
)
def test_bad_input_is_named(term, columns, words):
    with pytest.raises(mj.InputError, match=words):
        mj.fit(f"y ~ me(w) + {term}", FRAME.assign(**columns))
