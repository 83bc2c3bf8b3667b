"""Figures of a fit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from .._errors import one_of
from ._canvas import CORRECTED, GUIDE, MAX_PANELS, NAIVE, label, legend, panels, scatter


def _diagnostics(fit: Any) -> Figure:
    figure, (residual, normal, spread, leverage) = panels(4)
    fitted, hat = fit.fittedvalues.to_numpy(), fit.leverage.to_numpy()
    unit = np.sqrt(fit.scale * np.where(hat < 1 - 1e-9, 1 - hat, np.nan))
    standard = fit.resid_deviance.to_numpy() / unit
    for axis, y in ((residual, fit.resid_pearson.to_numpy()), (spread, np.sqrt(abs(standard)))):
        scatter(axis, fitted, y)
        bins = np.array_split(np.argsort(fitted), int(np.clip(len(y) // 12, 1, 15)))
        axis.plot(
            [fitted[rows].mean() for rows in bins],
            [y[rows].mean() for rows in bins],
            color=CORRECTED,
            label="mean in bins",
        )
    residual.axhline(0, color=GUIDE, linewidth=0.8)
    residual.set(title="Residuals", xlabel="fitted mean", ylabel="Pearson residual")
    spread.set(title="Scale-location", xlabel="fitted mean", ylabel="√|std. deviance residual|")
    ordered = np.sort(standard[np.isfinite(standard)])
    scatter(normal, ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1)), ordered)
    normal.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
    normal.set(title="Normal Q-Q", xlabel="normal quantile", ylabel="std. deviance residual")
    pearson = fit.resid_pearson.to_numpy() / unit
    scatter(leverage, hat, pearson)
    for row in np.argsort(np.nan_to_num(pearson**2 * hat / np.maximum(1 - hat, 1e-9)))[-3:]:
        leverage.plot(
            hat[row], pearson[row], "o", color=NAIVE, markersize=4, label="largest Cook's distances"
        )
        leverage.annotate(
            label(fit.leverage.index[row]),
            (hat[row], pearson[row]),
            (4, 2),
            textcoords="offset points",
            fontsize="small",
        )
    leverage.set(title="Leverage", xlabel="leverage", ylabel="std. Pearson residual")
    return figure


def _coefficients(fit: Any) -> Figure:
    """Each coefficient on its own axis, since their units differ."""
    names = ([name for name in fit.params.index if name != "Intercept"] or ["Intercept"])[
        :MAX_PANELS
    ]
    figure, axes = panels(len(names), 1, (6.5, 0.95))
    fits = (
        [("estimate", fit, CORRECTED)]
        if fit.naive is fit
        else [("naive", fit.naive, NAIVE), (f"corrected ({fit.method})", fit, CORRECTED)]
    )
    for axis, name in zip(axes, names, strict=True):
        axis.axvline(0, color=GUIDE, linewidth=0.8)
        for i, (title, own, colour) in enumerate(fits):
            row = own.table().loc[name]
            axis.errorbar(
                row["estimate"],
                -i,
                xerr=row["upper"] - row["estimate"],
                fmt="o",
                color=colour,
                label=f"{title}, 95% interval",
            )
        note = (
            f"  (reliability {fit.errors.loc[name, 'reliability']:.2f})"
            if name in fit.errors.index
            else ""
        )
        axis.set(yticks=[], ylim=(0.3 - len(fits), 0.7))
        axis.set_title(label(name) + note, loc="left", fontsize="medium")
        axis.spines["left"].set_visible(False)
    return figure


def _band(axis: Any, x: Any, limits: Any, name: str) -> None:
    axis.fill_between(
        x, limits["lower"], limits["upper"], color=CORRECTED, alpha=0.25, linewidth=0, label=name
    )


def _curve(fit: Any) -> Figure:
    figure, (axis,) = panels(1, size=(6.5, 4))
    curve = fit.curve()
    x, y, title = fit._curve_points()
    scatter(axis, x, y)
    _band(axis, curve["at"], curve, "95% pointwise band")
    axis.plot(
        curve["at"],
        curve["estimate"],
        color=CORRECTED,
        label="corrected" if fit.naive is not fit else "estimate",
    )
    if fit.naive is not fit:
        axis.plot(
            curve["at"],
            fit.naive.curve(curve["at"].to_numpy())["estimate"],
            "--",
            color=NAIVE,
            label="naive",
        )
    low, high = curve["at"].min(), curve["at"].max()
    shown = np.r_[
        np.quantile(y[(x >= low) & (x <= high)], [0.01, 0.99]), curve["estimate"].dropna()
    ]
    margins = 0.03 * (high - low), 0.08 * np.ptp(shown) or 1.0
    axis.set(
        xlim=(low - margins[0], high + margins[0]),
        ylim=(shown.min() - margins[1], shown.max() + margins[1]),
    )
    axis.set(
        xlabel=label(curve.columns.name),
        ylabel=label(title),
        title=f"Reliability {fit.errors.loc[curve.columns.name, 'reliability']:.2f}",
    )
    return figure


def _simex(fit: Any) -> Figure:
    path = fit._simex_path
    names = [name for term in fit._inputs.noisy for name in term.labels][:MAX_PANELS]
    figure, axes = panels(len(names), size=(4.2, 3.4))
    grid = np.linspace(-1, 2, 100)
    for axis, name in zip(axes, names, strict=True):
        axis.plot(
            grid,
            np.polyval(np.polyfit(path.index, path[name], 2), grid),
            "--",
            color=GUIDE,
            label="quadratic",
        )
        axis.plot(path.index[1:], path[name].iloc[1:], "o", color=GUIDE, label="with added error")
        axis.plot(0, path[name].iloc[0], "o", color=NAIVE, label="naive")
        axis.errorbar(
            -1,
            fit.params[name],
            fit.conf_int().loc[name, 1] - fit.params[name],
            fmt="o",
            color=CORRECTED,
            label="SIMEX",
        )
        axis.set(
            title=label(name), xlabel="λ: added variance over error variance", ylabel="coefficient"
        )
    return figure


def _maps(fit: Any) -> Figure:
    from matplotlib.tri import Triangulation

    surface = fit.surface()
    east, north = surface.columns[:2]
    surface = surface.drop_duplicates([east, north])
    surface = surface.iloc[:: len(surface) // 20_000 + 1]
    mesh = Triangulation(surface[east], surface[north])
    figure, axes = panels(2, size=(4.8, 3.8))
    titles = {
        "covariate": f"Smoothed {fit.errors.index[0]}",
        "estimate": "Spatial term of the outcome",
    }
    for axis, (column, title) in zip(axes, titles.items(), strict=True):
        figure.colorbar(axis.tricontourf(mesh, surface[column], levels=14), shrink=0.8)
        axis.plot(
            surface[east][:2000],
            surface[north][:2000],
            ".",
            color="white",
            markersize=1.5,
            alpha=0.6,
        )
        axis.set(title=label(title), xlabel=label(east), ylabel=label(north), aspect="equal")
        axis.locator_params(nbins=4)
    return figure


_PLOTS = {
    "diagnostics": _diagnostics,
    "coefficients": _coefficients,
    "curve": _curve,
    "simex": _simex,
    "maps": _maps,
}


def plot_fit(fit: Any, kind: str | None) -> Figure:
    kind = one_of("plot for this fit:", kind or fit._plots()[0], fit._plots())
    figure = _PLOTS[kind](fit)
    if kind != "maps":
        legend(figure)
    return figure


def plot_sensitivity(result: Any) -> Figure:
    groups = list(result._own().groupby("term", sort=False))
    figure, axes = panels(len(groups), size=(4.6, 3.4))
    for axis, (name, rows) in zip(axes, groups, strict=True):
        rows = rows.sort_values(result.varied)
        x, broken = rows[result.varied], rows["status"] != "converged"
        _band(axis, x, rows, "95% interval")
        axis.plot(x, rows["estimate"], ".-", color=CORRECTED, label="estimate")
        axis.axhline(0, color=GUIDE, linewidth=0.8)
        axis.axvline(result.fitted_at, color=GUIDE, linestyle="--", label="as fitted")
        if broken.any():
            axis.plot(x[broken], 0 * x[broken], "x", color=NAIVE, label="breaks down")
        axis.set(
            title=label(name),
            xlabel="assumed " + result.varied.replace("_var", " variance"),
            ylabel="coefficient",
        )
    legend(figure)
    return figure
