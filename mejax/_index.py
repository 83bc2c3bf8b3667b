"""Match a pandas Series to a table's rows by its index, without importing pandas."""

from collections.abc import Mapping
from typing import Any

from ._errors import InputError


def is_series(value: Any) -> bool:
    return hasattr(value, "reindex") and getattr(value, "ndim", None) == 1


def index_of(data: Any) -> Any:
    """That of a pandas frame, or of a dict's first Series. None if rows have only positions."""
    if isinstance(data, Mapping):
        return next((x.index for x in data.values() if is_series(x)), None)
    return data.index if hasattr(data, "reindex") else None


def aligned(what: str, value: Any, index: Any) -> Any:
    """A Series in the order of `index`. Anything else is returned as it is."""
    if index is None or not is_series(value) or value.index.equals(index):
        return value
    labels = value.index
    if labels.is_unique and index.isin(labels).all():
        return value.reindex(index)
    # An index that only counts from zero names no rows, so there is nothing to contradict.
    only_counts = any(rows.tolist() == list(range(len(rows))) for rows in (labels, index))
    if len(labels) == len(index) and only_counts:
        return value
    raise InputError(
        f"{what} is a Series whose index does not match the table's, so its rows cannot be paired "
        "with the table's. Give it the same index, or use .to_numpy() to pair them by position."
    )
