"""The columns that have a role beside the formula: weights, clusters, times and the like."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, counted, listed, one_of, warn
from .evaluate import Scope
from .table import Table

Columns = dict[str, pd.Series]
WEIGHT_TYPES = ("prior", "frequency", "sampling")
_LABELS = {
    "weights": False,
    "cluster": True,
    "time": False,
    "by": True,
    "strata": True,
    "sampled": False,
}


def _names(value: Any) -> list[str]:
    if isinstance(value, str):
        return [value]
    few = isinstance(value, list | tuple) and 0 < len(value) < 6
    return list(value) if few and all(isinstance(v, str) for v in value) else []


@dataclass(frozen=True)
class Roles:
    """As the user gave them: each a column's name, several names, or a vector."""

    weights: Any = None
    cluster: Any = None
    time: Any = None
    by: Any = None
    strata: Any = None
    sampled: Any = None
    weight_type: str | None = None
    validation: Any = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for role in _LABELS for name in _names(getattr(self, role)))

    @property
    def kind_of_weights(self) -> str:
        usual = "sampling" if self.strata is not None and self.weights is None else "prior"
        kind = one_of(
            "weight_type", usual if self.weight_type is None else self.weight_type, WEIGHT_TYPES
        )
        if self.strata is not None and kind != "sampling":
            raise InputError(
                "strata= describes a survey design, so its weights need weight_type='sampling'. "
                "For a Cox model's baseline hazards, put strata() in the formula."
            )
        if kind == "frequency" and self.weights is None:
            raise InputError("weight_type='frequency' needs weights=, the counts.")
        return kind

    def columns(self, table: Table) -> dict[str, Columns]:
        return {role: _columns(table, role, getattr(self, role)) for role in _LABELS}


def _columns(table: Table, role: str, value: Any) -> Columns:
    if value is None:
        return {}
    names = _names(value)
    if names and (
        isinstance(value, str) or len(value) != len(table) or all(map(table.find, names))
    ):
        return {name: table.column(name, _LABELS[role]) for name in names}
    column = table.vector(role, value, _LABELS[role])
    if column is None:
        raise InputError(
            f"{role}= must name a column, or have a value for each of the {len(table)} rows."
        )
    return {role: column}


def codes(columns: Columns, rows: Any) -> np.ndarray:
    """For each row, the position of its combination of labels."""
    frame = pd.DataFrame(columns)[rows]
    return frame.groupby(list(columns), observed=True, sort=True).ngroup().to_numpy()


def one_number(scope: Scope, role: str, columns: Columns) -> tuple[str, np.ndarray]:
    name, column = next(iter(columns.items()))
    if len(columns) > 1 or isinstance(column.dtype, pd.CategoricalDtype):
        raise InputError(f"{role}= must be one column of numbers, and '{name}' is not.")
    return name, column.to_numpy(float, na_value=np.nan)[scope.rows]


def read_weights(scope: Scope, columns: Columns, kind: str) -> np.ndarray | None:
    if not columns:
        return None
    name, values = one_number(scope, "weights", columns)
    if len(bad := np.flatnonzero(~np.isfinite(values) | (values < 0))):
        scope.refuse(bad, f"The weight '{name}' is negative or infinite", values)
    if kind == "frequency" and len(bad := np.flatnonzero(abs(values - values.round()) > 1e-6)):
        advice = "For a survey's weights, use weight_type='sampling'."
        scope.refuse(bad, f"The frequency weight '{name}' is not a whole number", values, advice)
    return values


def look_like_survey_weights(weights: np.ndarray | None, y: np.ndarray) -> bool:
    if weights is None or not np.isin(y, (0, 1)).all():
        return False
    return bool((abs(weights - weights.round()) > 1e-6).any())


def warn_of_survey_weights() -> None:
    warn(
        "The weights are not whole numbers and the response is 0 or 1, so they look like a "
        "survey's. They were taken as prior weights, which would make the standard errors wrong. "
        "Give weight_type='sampling', or weight_type='prior' if that is what they are."
    )


def read_chances(scope: Scope, columns: Columns, checked: np.ndarray) -> np.ndarray:
    """Each row's chance of being checked. A row that was not checked may leave it out."""
    name, values = one_number(scope, "sampled", columns)
    outside = ~((values > 0) & (values <= 1))
    if len(bad := np.flatnonzero(outside & (checked | ~np.isnan(values)))):
        scope.refuse(bad, f"The chance '{name}' in sampled= must be in (0, 1]", values)
    return np.where(outside, 1.0, values)


@dataclass(frozen=True)
class Survey:
    """A survey's design. It counts the table's units before any row is dropped."""

    unit: np.ndarray  # of each row in use
    stratum: np.ndarray  # of each unit

    @classmethod
    def of(cls, cluster: Columns, strata: Columns, keep: np.ndarray) -> "Survey":
        placed = np.ones(len(keep), bool)
        for column in (*cluster.values(), *strata.values()):
            placed &= column.notna().to_numpy()
        rows = int(placed.sum())
        stratum = codes(strata, placed) if strata else np.zeros(rows, int)
        nested = {f"stratum {name}": column for name, column in strata.items()} | cluster
        unit = codes(nested, placed) if cluster else np.arange(rows)
        of_unit = stratum[np.unique(unit, return_index=True)[1]]
        if len(lone := np.flatnonzero(np.bincount(of_unit) == 1)):
            labels = pd.DataFrame(strata)[placed] if strata else pd.DataFrame(index=range(rows))
            names = [" / ".join(map(str, labels.iloc[np.argmax(stratum == h)])) for h in lone[:12]]
            raise InputError(
                f"The stratum {listed(map(repr, names))} has only one sampling unit, so its "
                f"variance cannot be estimated ({counted(len(lone), 'such case')}). Merge it with "
                "a similar stratum."
            )
        return cls(unit[keep[placed]], of_unit)

    def take(self, rows: Any) -> "Survey":
        return replace(self, unit=self.unit[rows])

    @property
    def left(self) -> tuple[int, int]:
        """The numbers of units and of strata that have rows in use."""
        units = np.unique(self.unit)
        return len(units), len(np.unique(self.stratum[units]))


def visit_times(columns: dict[str, pd.Series], rows: np.ndarray) -> pd.Index | None:
    """Numbers where they can be had, as from "week 10" or an ISO date, and else the labels."""
    if len(columns) > 1:
        raise InputError("time= takes one column.")
    for name, values in columns.items():
        values = values[rows]
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = pd.Series(values.cat.categories.astype("str"))
            parts = levels.str.extract(r"^(\D*)([0-9]+)(\D*)$")
            if values.cat.ordered:
                places = np.arange(len(levels))
            elif parts.notna().all(axis=None) and len(parts[[0, 2]].drop_duplicates()) == 1:
                places = parts[1].to_numpy(float)
            elif (
                (dates := pd.to_datetime(levels, format="%Y-%m-%d", errors="coerce")).notna().all()
            ):
                places = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float)
            else:
                return pd.Index(values.astype("str"))
            values = pd.Series(places[values.cat.codes])
        if not np.isfinite(times := values.to_numpy(float)).all():
            raise InputError(f"The time column '{name}' has infinite values.")
        return pd.Index(times)
    return None
