"""Figures of a Monte Carlo study."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._errors import one_of
from .canvas import COLOURS, GUIDE, MAX_PANELS, label, legend, panels, style


def _axis(conditions: list[tuple[Any, int]]) -> tuple[str, list[Any], list[str]]:
    """The name of what varies along the x axis, its value in each condition, and the rest."""
    settings = []
    for design, n in conditions:
        parts = [part.partition("=") for part in str(design).split(", ")]
        plain = all(sign and "(" not in value for _, sign, value in parts)
        settings.append(
            ({name: value for name, _, value in parts} if plain else {"design": str(design)})
            | {"n": str(n)}
        )
    if len({tuple(s) for s in settings}) > 1:
        settings = [{"design": str(design), "n": str(n)} for design, n in conditions]
    varying = [name for name in settings[0] if len({s[name] for s in settings}) > 1] or ["n"]
    values: list[Any] = [s[varying[0]] for s in settings]
    try:
        values = [float(value) for value in values]
    except ValueError:
        values = [label(value).replace(", ", ",\n") for value in values]
    return (
        varying[0],
        values,
        [", ".join(f"{name}={s[name]}" for name in varying[1:]) for s in settings],
    )


def _against_parameter(study: Any, measure: str) -> Figure:
    table, (name, values, others) = study.summary(asymptotic=False), _axis(study.conditions)
    terms, groups = list(dict.fromkeys(table["term"])), list(dict.fromkeys(others))
    cells = [(group, term) for group in groups for term in terms][:MAX_PANELS]
    figure, axes = panels(
        len(cells), len(terms) if len(groups) > 1 and 1 < len(terms) < 6 else None
    )
    where = dict(zip(study.conditions, zip(values, others, strict=True), strict=True))
    table[["x", "group"]] = [
        where[condition] for condition in zip(table["design"], table["n"], strict=True)
    ]
    numeric = isinstance(values[0], float)
    for axis, (group, term) in zip(axes, cells, strict=True):
        axis.axhline(0.95 if measure == "coverage" else 0, color=GUIDE, linewidth=0.8)
        for i, method in enumerate(study.methods):
            rows = table[
                (table["group"] == group) & (table["term"] == term) & (table["method"] == method)
            ]
            x = (
                rows["x"].astype(float)
                if numeric
                else np.arange(len(rows)) + 0.08 * (i - (len(study.methods) - 1) / 2)
            )
            order = np.argsort(x)
            y = rows[measure].to_numpy()[order]
            error = 2 * rows[f"{measure}_mcse"].to_numpy()[order]
            axis.errorbar(
                np.asarray(x)[order],
                y,
                error,
                label=label(method),
                linestyle="-" if numeric else "",
                **style(i),
            )
            if not numeric:
                axis.set_xticks(range(len(rows)), rows["x"], fontsize="small")
        axis.set(title=label(f"{term}  {group}".strip()), xlabel=label(name), ylabel=measure)
    failed = int(table.drop_duplicates(["design", "n", "method"])["failed"].sum())
    figure.suptitle(
        f"{study.reps:,} replicates; bars are 2 Monte Carlo errors"
        + (f"; {failed:,} fits failed" if failed else ""),
        fontsize="medium",
    )
    return figure


def _distributions(study: Any) -> Figure:
    several = len(study.conditions) > 1
    cells = [
        (design, n, j, term)
        for design, n in study.conditions
        for j, term in enumerate(study._designs[design]["terms"])
    ][:MAX_PANELS]
    width = 1 + max(j for _, _, j, _ in cells)
    figure, axes = panels(len(cells), width if several and 1 < width < 6 else None)
    for axis, (design, n, j, term) in zip(axes, cells, strict=True):
        one, sds = study.select(design, n), study._asymptotic_sd(design) / np.sqrt(n)
        for i, method in enumerate(study.methods):
            values = one.params[method][one.status[method] == 0, j]
            colour = COLOURS[i % len(COLOURS)]
            if len(values) > 1:
                low, high = np.quantile(values, [0.002, 0.998])
                axis.hist(
                    values,
                    40,
                    range=(low, high),
                    density=True,
                    color=colour,
                    alpha=0.35,
                    label=label(method),
                )
                grid, sd = np.linspace(low, high, 200), sds[i, j]
                axis.plot(
                    grid,
                    np.exp(-(((grid - np.median(values)) / sd) ** 2) / 2)
                    / (sd * np.sqrt(2 * np.pi)),
                    color=colour,
                )
        truth = study._designs[design]["truth"][j]
        axis.axvline(truth, color="black", linewidth=0.8, label="truth")
        condition = f"{design}, n={n}" if several else f"n={n}"
        axis.set(title=label(f"{term}  {condition}"), yticks=[])
    figure.suptitle("Curves: the asymptotic normal, at the median", fontsize="medium")
    return figure


def plot_study(study: Any, kind: str | None) -> Figure:
    kind = one_of(
        "plot",
        kind or ("bias" if len(study.conditions) > 1 else "distribution"),
        ("bias", "coverage", "distribution"),
    )
    figure = _distributions(study) if kind == "distribution" else _against_parameter(study, kind)
    legend(figure)
    return figure
