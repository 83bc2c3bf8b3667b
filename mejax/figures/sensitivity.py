"""Figures of how the estimates depend on the assumed error."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .canvas import CORRECTED, GUIDE, MAX_PANELS, NAIVE, band, label, legend, panels

_HOLDS_ZERO = "the interval holds 0"


def _holds_zero(rows: Any) -> Any:
    return (rows["lower"] <= 0) & (rows["upper"] >= 0)


def _along_one(axis: Any, result: Any, rows: Any) -> None:
    rows = rows.sort_values(result.varied)
    x, broken, unsure = rows[result.varied], rows["status"] != "converged", _holds_zero(rows)
    band(axis, x, rows, "95% interval")
    axis.plot(x, rows["estimate"], ".-", color=CORRECTED, label="estimate")
    if unsure.any():
        axis.plot(
            x[unsure],
            rows["estimate"][unsure],
            "o",
            color="black",
            fillstyle="none",
            label=_HOLDS_ZERO,
        )
    axis.axhline(0, color=GUIDE, linewidth=0.8)
    axis.axvline(result.fitted_at, color=GUIDE, linestyle="--", label="as fitted")
    if broken.any():
        axis.plot(x[broken], 0 * x[broken], "x", color=NAIVE, label="breaks down")
    axis.set(xlabel="assumed " + result.varied.replace("_var", " variance"), ylabel="coefficient")


def _over_both(axis: Any, result: Any, rows: Any) -> None:
    rates = ["sensitivity", "specificity"]
    grid = rows.drop_duplicates(rates).pivot(index=rates[1], columns=rates[0], values="estimate")
    values = np.ma.masked_invalid(grid.to_numpy())
    # Near where the correction breaks down the estimates explode, and would take the whole scale.
    top = np.quantile(abs(values.compressed()), 0.9) if values.count() else 1.0
    cells = axis.pcolormesh(grid.columns, grid.index, values, cmap="RdBu", vmin=-top, vmax=top)
    axis.figure.colorbar(cells, label="coefficient", extend="both")
    marks = {
        _HOLDS_ZERO: (_holds_zero(rows), "o"),
        "breaks down": (rows["status"] != "converged", "x"),
    }
    for name, (chosen, marker) in marks.items():
        if chosen.any():
            points = rows[chosen][rates].to_numpy().T
            axis.plot(*points, marker, color="black", fillstyle="none", markersize=4, label=name)
    axis.plot(
        *result.fitted_at,
        "*",
        color="gold",
        markeredgecolor="black",
        markersize=13,
        label="as fitted",
    )
    axis.set(xlabel="assumed sensitivity", ylabel="assumed specificity")


def plot_sensitivity(result: Any) -> Figure:
    groups = list(result._own().groupby("term", sort=False))[:MAX_PANELS]
    figure, axes = panels(len(groups), size=(4.6, 3.4))
    for axis, (name, rows) in zip(axes, groups, strict=True):
        (_over_both if result.varied == "rates" else _along_one)(axis, result, rows)
        axis.set(title=label(name))
    legend(figure)
    return figure
