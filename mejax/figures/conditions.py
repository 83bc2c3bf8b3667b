"""What the figures of a study share: its conditions as settings, and the measures' targets."""

import textwrap
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from .._errors import one_of
from .canvas import label

if TYPE_CHECKING:
    from ..study.result import Study

CHARACTERS_PER_INCH = 12  # of small text


class Shown(NamedTuple):
    """A study, with the part of its summary that a figure shows.

    Attributes:
        study: The study.
        summary: The rows of the chosen terms. The column "condition" has each one's place in
            `settings`.
        settings: A row for each condition, and a column for each factor, or n, that varies.
        alpha: One minus the level of the intervals.
    """

    study: "Study"
    summary: pd.DataFrame
    settings: pd.DataFrame
    alpha: float

    @classmethod
    def of(cls, study: "Study", term: str | None, alpha: float, **options: Any) -> "Shown":
        """Return what to show of one term, or of all. `options` are the summary's."""
        summary = study.summary(alpha, asymptotic=False, **options)
        place_of = {condition: place for place, condition in enumerate(study.conditions)}
        places = [place_of[pair] for pair in zip(summary["design"], summary["n"], strict=True)]
        summary.index = pd.Index(places)
        settings = _settings(study, summary[~summary.index.duplicated()])
        if term is not None:
            summary = summary[summary["term"] == one_of("term", term, summary["term"].unique())]
        # A factor may have any name, so the factors stay in a table of their own.
        summary = summary.drop(columns=list(study.factors)).reset_index(names="condition")
        return cls(study, summary, settings, alpha)

    @property
    def terms(self) -> list[str]:
        """The terms to show."""
        return list(self.summary["term"].unique())

    def target(self, measure: str) -> float | None:
        """Return the value of a measure at which to draw a guide, if it has one."""
        if measure.endswith("coverage"):
            return 1 - self.alpha
        if measure == "rejection":
            return self.alpha
        return 0.0 if measure.endswith("bias") or measure.startswith("relative") else None

    def add_title(self, figure: Figure, notes: Iterable[str]) -> None:
        """Say above a figure what it rests on, with some notes on how to read it."""
        parts = [f"{self.study.reps:,} replicates", *notes]
        failed = int(self.summary.drop_duplicates(["condition", "method"])["failed"].sum())
        if failed:
            parts.append(f"{failed:,} fits failed")
        figure.suptitle(wrapped("; ".join(parts), figure.get_figwidth()), fontsize="medium")


def _settings_in(design: object) -> dict[str, str]:
    """Return the settings in a label such as "var=0.3, mean=1", or else the label itself."""
    settings = {}
    for part in str(design).split(", "):
        name, sign, value = part.partition("=")
        if not sign or "(" in value:
            return {"design": str(design)}
        settings[name] = value
    return settings


def _settings(study: "Study", conditions: pd.DataFrame) -> pd.DataFrame:
    """Return what varies between conditions, given a row of the summary for each."""
    if study.factors:
        settings = conditions[list(study.factors)]
    else:
        settings = pd.DataFrame([_settings_in(design) for design, _ in study.conditions])
        if settings.isna().any(axis=None) or "n" in settings:
            settings = conditions[["design"]].astype(str)
        for name in settings:
            with suppress(ValueError):
                settings[name] = settings[name].astype(float)
    settings = settings.assign(n=conditions["n"])
    varying = [name for name in settings if settings[name].nunique() > 1]
    return settings[varying or ["n"]]


def level_text(level: object) -> str:
    """Return a factor's level as short text."""
    return f"{level:.6g}" if isinstance(level, float) else str(level)


def described(settings: Mapping[Any, object]) -> str:
    """Return some settings as text, such as "b=0.5, n=200"."""
    parts = []
    for name, level in settings.items():
        parts.append(level_text(level) if name == "design" else f"{name}={level_text(level)}")
    return ", ".join(parts)


def wrapped(text: str, inches: float) -> str:
    """Return text from the data in lines that fit a width."""
    return textwrap.fill(label(text), int(CHARACTERS_PER_INCH * inches))
