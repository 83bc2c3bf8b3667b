"""Read a column of new data as the fit read it, whatever type it now has."""

from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError

_TRUTH = {"true": 1.0, "false": 0.0}


class Kind(NamedTuple):
    """How the fit read a column: as these levels, or else as numbers."""

    levels: pd.Index | None
    dates: bool


def _number(value: Any) -> float | None:
    text = str(value).strip()
    with suppress(ValueError):
        return _TRUTH[text.lower()] if text.lower() in _TRUTH else float(text)
    return None


def _day(value: Any) -> pd.Timestamp | None:
    with suppress(ValueError, TypeError):
        if isinstance(value, str | date):
            return pd.to_datetime(value, format="ISO8601", utc=True)
    return None


def _meaning(value: Any) -> Any:
    """What 1, 1.0, "1" and True have in common, and likewise a date and its text."""
    number = _number(value)
    return number if number is not None else _day(value) or str(value).strip()


def as_levels(values: Any, levels: pd.Index) -> pd.Series:
    """Categories that begin with `levels`. Values that match none of them follow."""
    given = pd.Series(values).astype("category").cat.remove_unused_categories()
    by_text = {str(level): i for i, level in enumerate(levels)}
    by_meaning = {_meaning(level): i for i, level in enumerate(levels)}
    places: list[int] = []
    others: list[Any] = []
    for value in given.cat.categories:
        place = by_text.get(str(value), by_meaning.get(_meaning(value)))
        if place is None:
            place = len(levels) + len(others)
            others.append(value)
        places.append(place)
    categories = pd.Index([*levels, *others], dtype=object) if others else levels
    return pd.Series(
        pd.Categorical.from_codes(np.array([*places, -1])[given.cat.codes], categories)
    )


def as_numbers(name: str, values: pd.Series, dates: bool) -> pd.Series:
    """From categories. A date is its days since 1970."""
    numbers = []
    for level in values.cat.categories:
        day = _day(level) if dates else None
        days = None if day is None else (day - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        number = _number(level) if days is None else days
        if number is None:
            raise InputError(
                f"The fit read '{name}' as {'dates' if dates else 'numbers'}, but here it holds "
                f"{level!r:.60}."
            )
        numbers.append(number)
    return pd.Series(np.array([*numbers, np.nan])[values.cat.codes])
