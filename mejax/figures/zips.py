"""The zip plot of Morris, White and Crowther (2019): the intervals, ranked by how they miss."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .canvas import COLOURS, MAX_PANELS, panels
from .conditions import Shown, described, wrapped

MOST_INTERVALS = 500  # in a panel, which has fewer pixels than that
MOST_COLUMNS = 6
PANEL = (2.7, 2.4)


def _ranked(replicates: pd.DataFrame) -> pd.DataFrame:
    """Return the intervals in order of how far they must stretch to reach the truth.

    For a Wald interval that is the order of |z|. The column "rank" is in percent.
    """
    replicates = replicates.dropna(subset=["lower", "upper"])
    error = replicates["truth"] - replicates["estimate"]
    limit = replicates["upper"].where(error > 0, replicates["lower"])
    stretch = (error / (limit - replicates["estimate"])).abs().fillna(0.0)
    misses = ~replicates["truth"].between(replicates["lower"], replicates["upper"])
    ranked = replicates.assign(misses=misses, stretch=stretch).sort_values(["misses", "stretch"])
    return ranked.assign(rank=100 * (np.arange(len(ranked)) + 0.5) / max(len(ranked), 1))


def _limits(tables: list[pd.DataFrame], truth: float) -> tuple[float, float]:
    """Return a range of values that holds the truth, and all but the wildest intervals."""
    values = np.concatenate([table[["lower", "estimate", "upper"]].to_numpy() for table in tables])
    low, high = np.quantile([*values[np.isfinite(values)], truth], [0.001, 0.999])
    low = min(low, truth)
    high = max(high, truth)
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin


def _draw_zip(axis: Axes, ranked: pd.DataFrame, limits: tuple[float, float]) -> None:
    """Draw the intervals, thinned evenly in their order if there are many."""
    drawn = ranked.iloc[:: len(ranked) // MOST_INTERVALS + 1]
    for misses, name, colour in ((False, "covers", COLOURS[5]), (True, "misses", COLOURS[1])):
        rows = drawn[drawn["misses"] == misses]
        ends = (rows[end].clip(*limits) for end in ("lower", "upper"))
        axis.hlines(rows["rank"], *ends, color=colour, linewidth=0.7, label=name)
    axis.set(xlim=limits, ylim=(0, 100))


def zips(shown: Shown) -> Figure:
    """Return a panel for each method, in each condition and term, or else in the worst of those."""
    study = shown.study
    level = 1 - shown.alpha
    summary = shown.summary.assign(gap=(shown.summary["coverage"] - level).abs())
    gaps = summary.groupby(["condition", "term"], sort=False)["gap"].max()
    worst = gaps.fillna(-1).nlargest(max(MAX_PANELS // len(study.methods), 1)).index
    cells = [cell for cell in gaps.index if cell in worst]
    side_by_side = min(max(MOST_COLUMNS // len(study.methods), 1), max(len(cells) // 3, 1))
    columns = min(side_by_side * len(study.methods), MOST_COLUMNS)
    figure, axes = panels(len(cells) * len(study.methods), columns, PANEL)
    settings = shown.settings.to_dict("records")
    remaining = iter(axes)
    for condition, term in cells:
        table = study.select(*study.conditions[condition]).table(shown.alpha)
        table = table[table["term"] == term]
        truth = table["truth"].iloc[0]
        tables = [_ranked(table[table["method"] == method]) for method in study.methods]
        limits = _limits(tables, truth)
        for method, ranked in zip(study.methods, tables, strict=True):
            axis = next(remaining)
            _draw_zip(axis, ranked, limits)
            axis.axvline(truth, color="black", linewidth=0.8, label="truth")
            axis.axhline(100 * level, color="black", linewidth=0.8, linestyle=":", label="nominal")
            coverage = f"{1 - ranked['misses'].mean():.1%}" if len(ranked) else "no intervals"
            lines = (f"{method}: {coverage}", described(settings[condition]))
            axis.set_title("\n".join(wrapped(line, PANEL[0]) for line in lines), fontsize="small")
            axis.set_xlabel(wrapped(term, PANEL[0]))
    for axis in axes[::columns]:
        axis.set_ylabel("rank, in percent")
    notes = [f"{100 * level:g}% intervals, with their coverage"]
    if len(cells) < len(gaps):
        notes.append(
            f"the {len(cells)} of {len(gaps):,} cases in which it is furthest from nominal"
        )
    shown.add_title(figure, notes)
    return figure
