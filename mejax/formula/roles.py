"""The columns that have a role beside the formula: weights, clusters, times and the like."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, counted, listed, one_of, warn
from ..engine.units import Units
from ..rows import Rows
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
        """Return the columns of the main table for each role, and none for a role not given."""
        columns: dict[str, Columns] = {}
        for role in _LABELS:
            value = getattr(self, role)
            may_be_elsewhere = role == "sampled" and self.validation is not None
            if may_be_elsewhere and isinstance(value, str) and not table.find(value):
                value = None
            columns[role] = _columns(table, role, value)
        return columns

    def columns_by_name(self, table: Table, role: str) -> Columns:
        """Return the columns of another table that have a role's names, if it has them all."""
        names = _names(getattr(self, role))
        if not all(map(table.find, names)):
            return {}
        return {name: table.column(name, _LABELS[role]) for name in names}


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


def survey_units(cluster: Columns, strata: Columns, keep: np.ndarray) -> Units:
    """Return a survey's sampling units, for the rows that the mask `keep` chooses.

    The units are counted before any row is dropped, and those of different strata are different
    even if they have the same label. Without clusters, each row is a unit.
    """
    placed = np.ones(len(keep), bool)
    for column in (*cluster.values(), *strata.values()):
        placed &= column.notna().to_numpy()
    size = int(placed.sum())
    stratum = codes(strata, placed) if strata else np.zeros(size, int)
    nested = {f"stratum {name}": column for name, column in strata.items()} | cluster
    unit = codes(nested, placed) if cluster else np.arange(size)
    first_rows = np.unique(unit, return_index=True)[1]
    stratum_of_unit = stratum[first_rows]
    lone = np.flatnonzero(np.bincount(stratum_of_unit) == 1)
    if len(lone):
        labels = pd.DataFrame(strata)[placed] if strata else pd.DataFrame(index=range(size))
        names = [" / ".join(map(str, labels.iloc[np.argmax(stratum == h)])) for h in lone[:12]]
        raise InputError(
            f"The stratum {listed(map(repr, names))} has only one sampling unit, so its "
            f"variance cannot be estimated ({counted(len(lone), 'such case')}). Merge it with "
            "a similar stratum."
        )
    return Units(of_row=unit[keep[placed]], stratum=stratum_of_unit)


def sample_of(
    columns: dict[str, Columns], weight_type: str, keep: np.ndarray, weights: np.ndarray | None
) -> Rows:
    """Return the rows that the mask `keep` chooses, with their weights, clusters and strata.

    `weights` has a value for each of those rows, and `weight_type` says what it means.
    """
    survey = None
    if weight_type == "sampling":
        survey = survey_units(columns["cluster"], columns["strata"], keep)
        if weights is not None:
            weights = weights / weights.mean()
    cluster = None
    if columns["cluster"] and survey is not None:
        cluster = pd.factorize(survey.of_row, sort=True)[0]
    elif columns["cluster"]:
        cluster = codes(columns["cluster"], keep)
    return Rows(
        size=int(keep.sum()),
        counts=weights if weight_type == "frequency" else None,
        sampling=weights if weight_type == "sampling" else None,
        precisions=weights if weight_type == "prior" else None,
        cluster=cluster,
        survey=survey,
    )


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
