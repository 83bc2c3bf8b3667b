"""Figures of a Monte Carlo study."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._errors import one_of
from .canvas import COLOURS, GUIDE, MAX_PANELS, label, legend, panels, style

if TYPE_CHECKING:
    from ..study.result import Study

KINDS = ("bias", "coverage", "distribution")
DODGE = 0.08  # how far apart the methods stand, on an axis of categories


class _XAxis(NamedTuple):
    """What varies along the x axis of a grid."""

    name: str
    values: list[float] | list[str]  # in each condition
    groups: list[str]  # whatever else varies, in each condition


def _settings(design: object, n: int) -> dict[str, str]:
    """Return a condition's settings by name, from a label such as "var=0.3, mean=1"."""
    settings = {}
    for part in str(design).split(", "):
        name, sign, value = part.partition("=")
        if not sign or "(" in value:
            return {"design": str(design), "n": str(n)}
        settings[name] = value
    return settings | {"n": str(n)}


def _x_axis(conditions: list[tuple[object, int]]) -> _XAxis:
    """Put the first setting that varies on the x axis, and group the panels by the others."""
    settings = [_settings(design, n) for design, n in conditions]
    have_the_same_names = len({tuple(setting) for setting in settings}) == 1
    if not have_the_same_names:
        settings = [{"design": str(design), "n": str(n)} for design, n in conditions]
    varying = [name for name in settings[0] if len({setting[name] for setting in settings}) > 1]
    name, *others = varying or ["n"]
    groups = [", ".join(f"{key}={setting[key]}" for key in others) for setting in settings]
    texts = [setting[name] for setting in settings]
    try:
        return _XAxis(name, [float(text) for text in texts], groups)
    except ValueError:
        return _XAxis(name, [label(text).replace(", ", ",\n") for text in texts], groups)


def _columns(terms: int, has_groups: bool) -> int | None:
    """Return a column of panels for each term if that suits, or else None for the usual layout."""
    return terms if has_groups and 1 < terms < 6 else None


def _draw_measure(
    axis: Axes, table: pd.DataFrame, methods: list[str], measure: str, is_numeric: bool
) -> None:
    """Draw each method's measure against the column "x", with two Monte Carlo errors."""
    axis.axhline(0.95 if measure == "coverage" else 0, color=GUIDE, linewidth=0.8)
    for i, method in enumerate(methods):
        rows = table[table["method"] == method]
        if is_numeric:
            x = rows["x"].to_numpy(float)
        else:
            x = np.arange(len(rows)) + DODGE * (i - (len(methods) - 1) / 2)
            axis.set_xticks(range(len(rows)), rows["x"], fontsize="small")
        order = np.argsort(x)
        axis.errorbar(
            x[order],
            rows[measure].to_numpy()[order],
            2 * rows[f"{measure}_mcse"].to_numpy()[order],
            label=label(method),
            linestyle="-" if is_numeric else "",
            **style(i),
        )


def _against_parameter(study: "Study", measure: str) -> Figure:
    """Return a panel for each term, of the bias or the coverage over the grid."""
    table = study.summary(asymptotic=False)
    x_axis = _x_axis(study.conditions)
    index_of = {condition: i for i, condition in enumerate(study.conditions)}
    indices = [index_of[condition] for condition in zip(table["design"], table["n"], strict=True)]
    table["x"] = [x_axis.values[i] for i in indices]
    table["group"] = [x_axis.groups[i] for i in indices]
    terms = list(dict.fromkeys(table["term"]))
    groups = list(dict.fromkeys(x_axis.groups))
    cells = [(group, term) for group in groups for term in terms][:MAX_PANELS]
    figure, axes = panels(len(cells), _columns(len(terms), len(groups) > 1))
    is_numeric = isinstance(x_axis.values[0], float)
    for axis, (group, term) in zip(axes, cells, strict=True):
        rows = table[(table["group"] == group) & (table["term"] == term)]
        _draw_measure(axis, rows, study.methods, measure, is_numeric)
        axis.set(title=label(f"{term}  {group}".strip()), xlabel=label(x_axis.name), ylabel=measure)
    title = f"{study.reps:,} replicates; bars are 2 Monte Carlo errors"
    failed = int(table.drop_duplicates(["design", "n", "method"])["failed"].sum())
    if failed:
        title += f"; {failed:,} fits failed"
    figure.suptitle(title, fontsize="medium")
    return figure


def _draw_distribution(axis: Axes, values: np.ndarray, sd: float, name: str, colour: str) -> None:
    """Draw a histogram of estimates, and the normal density with this sd at their median."""
    if len(values) < 2:
        return
    low, high = np.quantile(values, [0.002, 0.998])
    axis.hist(
        values, 40, range=(low, high), density=True, color=colour, alpha=0.35, label=label(name)
    )
    grid = np.linspace(low, high, 200)
    z = (grid - np.median(values)) / sd
    axis.plot(grid, np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi)), color=colour)


def _distributions(study: "Study") -> Figure:
    """Return a panel for each condition and term, with a histogram for each method."""
    is_grid = len(study.conditions) > 1
    cells = []
    for design, n in study.conditions:
        part = study.select(design, n)
        summary = part.summary()
        terms = len(summary) // len(study.methods)
        for column in range(terms):
            cells.append((part, column, summary.iloc[column::terms]))
        if len(cells) >= MAX_PANELS:
            break
    cells = cells[:MAX_PANELS]
    most_terms = 1 + max(column for _, column, _ in cells)
    figure, axes = panels(len(cells), _columns(most_terms, is_grid))
    for axis, (part, column, rows) in zip(axes, cells, strict=True):
        for i, method in enumerate(study.methods):
            values = part.params[method][part.status[method] == 0, column]
            sd = rows["asymptotic_sd"].iloc[i]
            _draw_distribution(axis, values, sd, method, COLOURS[i % len(COLOURS)])
        axis.axvline(rows["truth"].iloc[0], color="black", linewidth=0.8, label="truth")
        design, n = part.conditions[0]
        condition = f"{design}, n={n}" if is_grid else f"n={n}"
        axis.set(title=label(f"{rows['term'].iloc[0]}  {condition}"), yticks=[])
    figure.suptitle("Curves: the asymptotic normal, at the median", fontsize="medium")
    return figure


def plot_study(study: "Study", kind: str | None) -> Figure:
    """Return the figure of this kind; by default the bias for a grid, or else the distribution."""
    default = "bias" if len(study.conditions) > 1 else "distribution"
    kind = one_of("plot", kind or default, KINDS)
    figure = _distributions(study) if kind == "distribution" else _against_parameter(study, kind)
    legend(figure)
    return figure
