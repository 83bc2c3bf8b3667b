import numpy as np
import pytest
from support import close, counts_design, quadratic_design, read_data, table

import mejax as mj

FRAME = table()


def line(figure, label, panel=0):
    assert figure._repr_png_().startswith(b"\x89PNG")
    handles, labels = figure.axes[panel].get_legend_handles_labels()
    handle = handles[labels.index(label)]
    return (handle if hasattr(handle, "get_xydata") else handle[0]).get_xydata()


def test_a_study_plots_its_summary():
    study = mj.simulate(
        {f"var={v}": counts_design(v) for v in (0.4, 0.2)}, ["naive", "cs"], 200, 300
    )
    rows = study.summary().query("method == 'naive' and term == 'beta1'")
    for kind in ("bias", "coverage"):
        close(line(study.plot(kind), "naive", 1), np.column_stack([[0.4, 0.2], rows[kind]])[::-1])
    close(line(study.select("var=0.2").plot(), "truth", 1)[:, 0], 0.5)
    assert study.plot("distribution").axes[-1].get_title().endswith("var=0.2, n=200")
    with pytest.raises(mj.InputError, match="Did you mean 'bias'"):
        study.plot("bais")


def test_fits_plot_their_estimates():
    quadratic = mj.fit("y ~ me(w, var=0.25, degree=2)", FRAME)
    x, y = line(quadratic.plot(), "corrected").T
    close(y, np.polyval(quadratic.params[::-1], x))
    close(
        line(quadratic.plot("coefficients"), "naive, 95% interval")[0, 0],
        quadratic.naive.params["w"],
    )
    simex = mj.fit("y ~ me(w, var=0.25)", FRAME, method="simex")
    close(line(simex.plot(), "quadratic")[0], [-1, simex.params["w"]])
    close(line(simex.sensitivity(var=[0.25, 9]).plot(), "breaks down"), [[9, 0]])
    plain = mj.fit("count ~ x", FRAME, family="poisson")
    close(
        plain.plot().axes[0].collections[0].get_offsets(),
        np.column_stack([plain.fittedvalues, plain.resid_pearson]),
    )


def test_curves_and_maps():
    curve = mj.fit(
        "y ~ x1 + x2 + x3 + s(me(t, law=Laplace(sd=0.5)))", read_data("curve_simulated.csv")
    )
    drawn = line(curve.plot(), "corrected")
    close(drawn, curve.curve()[["at", "estimate"]], equal_nan=True)  # a thin tail has no curve
    assert np.isfinite(drawn).mean() > 0.9
    figure = mj.fit("y ~ me(w) + spatial(east, north)", read_data("spatial_simulated.csv")).plot()
    assert [axis.get_title() for axis in figure.axes[:2]] == [
        "Smoothed w",
        "Spatial term of the outcome",
    ]


def test_efficiency_is_a_ratio_of_variances():
    acms = {m: [mj.theory.acm(quadratic_design(v), m) for v in (0.1, 0.5)] for m in ("qs", "cs")}
    close(
        line(mj.plots.efficiency([0.1, 0.5], acms), "cs", 2)[1],
        [0.5, acms["qs"][1].cov[2, 2] / acms["cs"][1].cov[2, 2]],
    )


def test_an_interaction_has_a_curve_for_each_group():
    fit = mj.fit("y ~ me(w, var=0.25) * event", FRAME)
    x, y = line(fit.plot(), "corrected, event: 1").T
    close(y, fit.predict({"w": x, "event": np.ones(len(x))}))


def test_a_cox_fit_draws_its_hazard_ratios_and_survival_by_stratum():
    fit = mj.fit("Surv(size, event) ~ me(w, var=0.25) + strata(visit)", FRAME)
    close(line(fit.plot(), "corrected (cs), 95% interval")[0, 0], np.exp(fit.params["w"]))
    close(line(fit.plot("survival"), "2")[-1, 1], fit.survival()["2"].iloc[-1])
