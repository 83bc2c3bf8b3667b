"""The columns that have a role beside the formula: weights, clusters, times and the like."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, counted, listed, one_of
from ..engine import Units
from ..rows import Rows
from .conform import has_value, is_labels, is_ordered
from .evaluate import Scope
from .table import Table

Columns = dict[str, pd.Series]  # those of one role, by name
WEIGHT_TYPES = ("prior", "frequency", "sampling")
_ROLES = ("weights", "cluster", "time", "by", "strata", "sampled")
_GROUPINGS = ("cluster", "by", "strata")  # their columns hold labels, and the rest numbers
_MAX_NAMES = 5  # a longer list of strings is a vector of labels


@dataclass(frozen=True)
class Roles:
    """The roles as the user gave them: each a column's name, several names, a vector or None."""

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
        """The names of all the columns that have a role."""
        return tuple(name for role in _ROLES for name in _names(getattr(self, role)))

    @property
    def kind_of_weights(self) -> str:
        """The `weight_type`, or its default."""
        kind = self.weight_type
        if kind is None:
            kind = "sampling" if self.strata is not None and self.weights is None else "prior"
        one_of("weight_type", kind, WEIGHT_TYPES)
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
        for role in _ROLES:
            value = getattr(self, role)
            may_be_elsewhere = role == "sampled" and self.validation is not None
            if may_be_elsewhere and isinstance(value, str) and not table.find(value):
                value = None
            columns[role] = _columns(table, role, value)
        return columns

    def columns_by_name(self, table: Table, role: str) -> Columns:
        """Return the columns of another table that have a role's names, if it has them all."""
        names = _names(getattr(self, role))
        return _named_columns(table, role, names) if all(map(table.find, names)) else {}


def _names(value: Any) -> list[str]:
    """Return the column names that a role's value may be, and none for a vector."""
    if isinstance(value, str):
        return [value]
    is_short = isinstance(value, list | tuple) and len(value) <= _MAX_NAMES
    return list(value) if is_short and all(isinstance(name, str) for name in value) else []


def _named_columns(table: Table, role: str, names: list[str]) -> Columns:
    return {name: table.coded_column(name, labels=role in _GROUPINGS) for name in names}


def _columns(table: Table, role: str, value: Any) -> Columns:
    if value is None:
        return {}
    names = _names(value)
    # In a table of a few rows, a short list of strings may be a label for each of them.
    could_be_vector = not isinstance(value, str) and len(names) == len(table)
    if names and (not could_be_vector or all(map(table.find, names))):
        return _named_columns(table, role, names)
    column = table.vector(role, value, labels=role in _GROUPINGS)
    if column is None:
        raise InputError(
            f"{role}= must name a column, or have a value for each of the {len(table)} rows."
        )
    return {role: column}


def first_stage(cluster: Columns, strata: Columns) -> Columns:
    """Return the column of a survey's primary sampling units, from those of all its stages.

    The variance between those units includes that of the later stages. A column that only repeats
    the strata is no stage.
    """
    stages = [name for name in cluster if name not in strata]
    return {stages[0]: cluster[stages[0]]} if len(stages) > 1 else cluster


# Weights and chances


def _numbers(scope: Scope, role: str, columns: Columns) -> tuple[str, np.ndarray]:
    """Return the name of a role's one column, and a copy of its numbers in the rows in use."""
    name, column = next(iter(columns.items()))
    if len(columns) > 1 or is_labels(column):
        raise InputError(f"{role}= must be one column of numbers, and '{name}' is not.")
    return name, column.to_numpy(float, na_value=np.nan)[scope.rows].copy()


def all_weights(scope: Scope, columns: Columns) -> np.ndarray:
    """Return the weight of every row of the table, unchecked, with zero where it is unusable."""
    with scope.using(slice(None)):
        _, weights = _numbers(scope, "weights", columns)
    return np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)


def read_weights(scope: Scope, columns: Columns, kind: str) -> np.ndarray | None:
    """Return the checked weights of the rows in use, or None if there are no weights."""
    if not columns:
        return None
    name, weights = _numbers(scope, "weights", columns)
    unusable = ~np.isfinite(weights) | (weights < 0)
    scope.refuse_rows(unusable, f"The weight '{name}' is negative or infinite", weights)
    if kind == "frequency":
        scope.refuse_rows(
            is_fraction(weights),
            f"The frequency weight '{name}' is not a whole number",
            weights,
            "For a survey's weights, use weight_type='sampling'.",
        )
    return weights


def is_fraction(weights: np.ndarray) -> np.ndarray:
    """Return a mask of the weights that are not whole numbers, apart from rounding."""
    return abs(weights - weights.round()) > 1e-6


def read_chances(scope: Scope, columns: Columns, checked: np.ndarray) -> np.ndarray:
    """Return each row's chance of being checked. A row that was not checked may leave it out."""
    name, chances = _numbers(scope, "sampled", columns)
    is_chance = (chances > 0) & (chances <= 1)
    is_needed = checked | ~np.isnan(chances)
    problem = f"The chance '{name}' in sampled= must be in (0, 1]"
    scope.refuse_rows(is_needed & ~is_chance, problem, chances)
    return np.where(is_chance, chances, 1.0)


# Clusters and strata


def _codes(columns: Columns, keep: np.ndarray) -> np.ndarray:
    """Return the position of each kept row's combination of labels, among those that occur."""
    first, *others = (pd.factorize(column.values[keep], sort=True) for column in columns.values())
    codes, _ = first
    for within, labels in others:
        codes, _ = pd.factorize(codes * len(labels) + within, sort=True)
    return codes


def survey_units(cluster: Columns, strata: Columns, keep: np.ndarray) -> Units:
    """Return a survey's sampling units, for the rows that the mask `keep` chooses.

    The units are counted before any row is dropped, and those of different strata are different
    even if they have the same label. Without clusters, each row is a unit.
    """
    placed = np.ones(len(keep), bool)
    for column in (*cluster.values(), *strata.values()):
        placed &= has_value(column)
    size = int(placed.sum())
    stratum = _codes(strata, placed) if strata else np.zeros(size, int)
    nested = {f"stratum {name}": column for name, column in strata.items()} | cluster
    unit = _codes(nested, placed) if cluster else np.arange(size)
    first_rows = np.unique(unit, return_index=True)[1]
    stratum_of_unit = stratum[first_rows]
    lone = np.flatnonzero(np.bincount(stratum_of_unit) == 1)
    if len(lone):
        labels = pd.DataFrame(strata)[placed] if strata else pd.DataFrame(index=range(size))
        lone_rows = [np.argmax(stratum == code) for code in lone[:12]]
        names = [" / ".join(map(str, labels.iloc[row])) for row in lone_rows]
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
        cluster = _codes(columns["cluster"], keep)
    return Rows(
        size=int(keep.sum()),
        counts=weights if weight_type == "frequency" else None,
        sampling=weights if weight_type == "sampling" else None,
        precisions=weights if weight_type == "prior" else None,
        cluster=cluster,
        survey=survey,
    )


# Times


def visit_times(columns: Columns, keep: np.ndarray) -> pd.Index | None:
    """Return each kept row's time: a number where one can be had, and else its label."""
    if not columns:
        return None
    if len(columns) > 1:
        raise InputError("time= takes one column.")
    name, column = next(iter(columns.items()))
    column = column[keep]
    if not is_labels(column):
        times = column.to_numpy(float)
    elif (level_times := _times_of_levels(column)) is not None:
        times = level_times[column.cat.codes]
    else:
        return pd.Index(column.astype("str"))
    if not np.isfinite(times).all():
        raise InputError(f"The time column '{name}' has infinite values.")
    return pd.Index(times, copy=True)


def _times_of_levels(column: pd.Series) -> np.ndarray | None:
    """Return a time for each level: from their order, from "week 10", or from an ISO date."""
    levels = pd.Series(column.cat.categories.astype("str"))
    if is_ordered(column):
        return np.arange(len(levels), dtype=float)
    parts = levels.str.extract(r"^(?P<before>\D*)(?P<number>[0-9]+)(?P<after>\D*)$")
    wordings = parts[["before", "after"]].drop_duplicates()
    if parts.notna().all(axis=None) and len(wordings) == 1:
        return parts["number"].to_numpy(float)
    dates = pd.to_datetime(levels, format="%Y-%m-%d", errors="coerce")
    if dates.notna().all():
        return ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float)
    return None
