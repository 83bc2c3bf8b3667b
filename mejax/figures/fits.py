"""Figures of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy.special import ndtri

from .._text import as_typed
from .canvas import (
    COLOURS,
    CORRECTED,
    GUIDE,
    MAX_PANELS,
    NAIVE,
    band,
    label,
    legend,
    panels,
    scatter,
)

if TYPE_CHECKING:
    from ..results.fit import Fit, Points


def plot_diagnostics(fit: Fit) -> Figure:
    """Draw the four usual panels of an ordinary fit's residuals."""
    figure, (residual, normal, spread, leverage) = panels(4)
    fitted = fit.fittedvalues.to_numpy()
    hat = fit.leverage.to_numpy()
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
    legend(figure)
    return figure


def _fits_to_show(fit: Fit) -> list[tuple[str, Fit, str]]:
    """Return the title, fit and colour of the fit, after those of its naive fit if it has one."""
    if fit.naive is fit:
        return [("estimate", fit, CORRECTED)]
    return [("naive", fit.naive, NAIVE), (f"corrected ({fit.method})", fit, CORRECTED)]


def _reliability(fit: Fit, name: str) -> float:
    """Return a covariate's reliability, or NaN if it has none."""
    return fit.errors.get("reliability", {}).get(name, np.nan)


def plot_coefficients(fit: Fit) -> Figure:
    """Draw each coefficient on its own axis, since their units differ."""
    names = [name for name in fit.params.index if name != "Intercept"][:MAX_PANELS] or ["Intercept"]
    figure, axes = panels(len(names), 1, (6.5, 0.95))
    fits = _fits_to_show(fit)
    for axis, name in zip(axes, names, strict=True):
        axis.axvline(0, color=GUIDE, linewidth=0.8)
        for i, (title, shown, colour) in enumerate(fits):
            row = shown.table().loc[name]
            half = row["upper"] - row["estimate"]
            axis.errorbar(
                row["estimate"],
                -i,
                xerr=half,
                fmt="o",
                color=colour,
                label=f"{title}, 95% interval",
            )
        reliability = _reliability(fit, name)
        note = "" if np.isnan(reliability) else f"  (reliability {reliability:.2f})"
        axis.set(yticks=[], ylim=(0.3 - len(fits), 0.7))
        axis.set_title(label(name) + note, loc="left", fontsize="medium")
        axis.spines["left"].set_visible(False)
    legend(figure)
    return figure


def plot_hazard_ratios(
    fit: Fit, survival: pd.DataFrame, naive: pd.DataFrame | None = None
) -> Figure:
    """Draw a Cox model's hazard ratios beside its survival curves, and any naive ones."""
    names = list(fit.params.index)[:MAX_PANELS]
    figure, (ratios, curves) = panels(2, size=(4.8, max(3.6, 0.4 * len(names))))
    fits = _fits_to_show(fit)
    for i, (title, shown, colour) in enumerate(fits):
        table = shown.hazard_ratios().loc[names]
        places = 0.12 * (len(fits) - 1 - 2 * i) - np.arange(len(names))
        ratios.hlines(places, table["lower"], table["upper"], color=colour)
        ratios.plot(
            table["hazard_ratio"], places, "o", color=colour, label=f"{title}, 95% interval"
        )
    ratios.axvline(1, color=GUIDE, linewidth=0.8)
    ratios.set(xscale="log", xlabel="hazard ratio", ylim=(0.4 - len(names), 0.6))
    ratios.xaxis.set_major_formatter("{x:g}")
    low, high = ratios.get_xlim()
    if high < 5 * low:  # too narrow for ticks at 1, 2 and 5
        ratios.xaxis.set_major_locator(MaxNLocator(5))
    else:
        ratios.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    ratios.minorticks_off()
    ratios.set_yticks(-np.arange(len(names)), map(label, names))
    _draw_survival(curves, survival, naive)
    legend(figure)
    return figure


def _draw_survival(axis: Axes, survival: pd.DataFrame, naive: pd.DataFrame | None) -> None:
    drawn = [(survival, "-")]
    if naive is not None:
        drawn.append((naive, ":"))
    for curves, line in drawn:
        times = np.r_[curves.index[0], curves.index]
        for colour, (name, values) in zip(COLOURS[2:] + COLOURS[:2], curves.items(), strict=False):
            title = label(name) if curves is survival else None
            axis.step(times, np.r_[1, values], line, where="post", color=colour, label=title)
    axis.set(xlabel="time", ylabel="survival", title="" if naive is None else "Dotted: naive")


def plot_survival(survival: pd.DataFrame, naive: pd.DataFrame | None = None) -> Figure:
    """Draw a survival curve for each column, and any naive ones."""
    figure, (axis,) = panels(1, size=(6.5, 4))
    _draw_survival(axis, survival, naive)
    legend(figure)
    return figure


def plot_curve(fit: Fit, points: Points, by: str | None) -> Figure:
    """Draw the fitted curve over its data, or a curve for each group of `by`."""
    figure, (axis,) = panels(1, size=(6.5, 4))
    curves = fit.curve(by=by)
    x, y, title = points
    naive = None if fit.naive is fit else fit.naive.curve(curves["at"].unique(), by=by)
    groups = [None] if by is None else list(curves["group"].unique())
    for colour, group in zip(COLOURS, groups, strict=False):
        rows = slice(None) if by is None else (curves["group"] == group).to_numpy()
        curve = curves[rows]
        name = "estimate" if naive is None else "corrected"
        suffix = "" if by is None else label(f", {by}: {as_typed(group)}")
        band(axis, curve["at"], curve, "95% pointwise band" if by is None else None, colour)
        axis.plot(curve["at"], curve["estimate"], color=colour, label=name + suffix)
        if naive is not None:
            shade = NAIVE if by is None else colour
            axis.plot(
                curve["at"], naive[rows]["estimate"], "--", color=shade, label="naive" + suffix
            )
    low = curves["at"].min()
    high = curves["at"].max()
    shown = curves["estimate"].dropna()
    if y is None:
        shown = np.r_[curves["lower"], curves["upper"]]
    else:
        scatter(axis, x, y)
        shown = np.r_[np.quantile(y[(x >= low) & (x <= high)], [0.01, 0.99]), shown]
    x_margin = 0.03 * (high - low)
    y_margin = 0.08 * np.ptp(shown) or 1.0
    reliability = _reliability(fit, curves.columns.name)
    axis.set(
        xlim=(low - x_margin, high + x_margin),
        ylim=(shown.min() - y_margin, shown.max() + y_margin),
        xlabel=label(curves.columns.name),
        ylabel=label(title),
        title="" if np.isnan(reliability) else f"Reliability {reliability:.2f}",
    )
    legend(figure)
    return figure


def plot_path(fit: Fit, path: pd.DataFrame) -> Figure:
    """Draw the fits with added error from which SIMEX extrapolates."""
    names = list(path)[:MAX_PANELS]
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
    legend(figure)
    return figure


def plot_maps(fit: Fit) -> Figure:
    """Draw the smoothed covariate and the spatial term of the outcome."""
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
