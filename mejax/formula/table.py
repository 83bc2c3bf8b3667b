"""A table's columns as a formula sees them: numbers or labels, with messages that name the row."""

import os
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, unknown
from .._index import aligned, index_of, is_series
from ..io.cells import MISSING, Origin
from ..io.tables import as_frame

_DECORATED = r"[<>~$€£¥(]?\s*[-+−]?[$€£¥]?\s*[0-9][0-9.,' ]*\s*[%€$£)]?-?"


class Table:
    def __init__(self, data: Any) -> None:
        self.frame = frame = as_frame(data)
        self.names = [str(name).replace("\xa0", " ").strip() for name in frame.columns]
        # A file's rows are numbered as pandas would number them. Other tables have only positions.
        self.index = frame.index if isinstance(data, str | os.PathLike) else index_of(data)
        origin = frame.attrs.get("mejax")
        self._origin = origin if isinstance(origin, Origin) else None
        self._columns: dict[tuple[str, bool], pd.Series] = {}
        self._raw: dict[str, pd.Series] = {}
        self._is_numbered = frame.index.equals(pd.RangeIndex(len(frame)))

    def __len__(self) -> int:
        return len(self.frame)

    def row(self, position: int) -> str:
        index = self.frame.index
        if self._origin and index.equals(pd.RangeIndex(len(self._origin.lines))):
            return f"row {position + 1} (line {self._origin.lines[position]} of the file)"
        return f"row {index[position]}"

    def find(self, name: str) -> str | None:
        """The column of this name, or the only one that differs from it in letter case."""
        if name in self.names:
            return name
        alike = [own for own in self.names if own.casefold() == name.casefold()]
        return alike[0] if len(alike) == 1 else None

    def _values(self, name: str) -> pd.Series:
        """As the table has them. Of several columns with this name, the first."""
        if name not in self._raw:
            position = self.names.index(name)
            label = self.frame.columns[position]
            plain = isinstance(label, str) and self.frame.columns.is_unique
            self._raw[name] = self.frame[label] if plain else self.frame.iloc[:, position]
        return self._raw[name]

    def holds_dates(self, name: str) -> bool:
        own = self.find(name)
        if own is None:
            return False
        values = self._values(own)
        inferred = values.dtype == object and pd.api.types.infer_dtype(values.dropna())
        return values.dtype.kind == "M" or inferred in ("date", "datetime")

    def vector(self, name: str, value: Any, labels: bool = False) -> pd.Series | None:
        """Values from outside the table as a column, if there is one for each row."""
        if is_series(value):
            if len(value) < len(self) or (self.index is None and len(value) > len(self)):
                return None
            value = aligned(name, value, self.index)
        elif isinstance(value, np.ma.MaskedArray) and value.ndim == 1:
            value = pd.Series(value)
        elif hasattr(value, "__array__") and not isinstance(
            value, pd.api.extensions.ExtensionArray
        ):
            value = np.asarray(value) if np.ndim(value) else None
        if not hasattr(value, "__len__") or isinstance(value, str | bytes | dict | set):
            return None
        if len(value) != len(self) or np.ndim(value[:1]) != 1:
            return None
        return self.typed(name, value, labels)

    def column(self, name: str, labels: bool = False) -> pd.Series:
        """Floats, booleans or categories, with NaN for missing. `labels` allows any text."""
        name = self.find(name) or name
        if (name, labels) not in self._columns:
            if name not in self.names:
                raise unknown("column", name, self.names)
            if self.names.count(name) > 1:
                raise InputError(
                    f"The table has duplicate columns named '{name}'. Rename all but one."
                )
            if self._origin and name in self._origin.problems and not labels:
                raise InputError(self._origin.problems[name])
            values = self._values(name)
            is_ready = self._is_numbered and values.dtype == np.float64 and not labels
            self._columns[name, labels] = values if is_ready else self.typed(name, values, labels)
        return self._columns[name, labels]

    def typed(self, name: str, values: Any, labels: bool = False) -> pd.Series:
        if (
            isinstance(getattr(values, "dtype", None), np.dtype)
            and values.dtype.kind in "iuf"
            and not labels
        ):
            return pd.Series(np.asarray(values, float), copy=False)
        values = pd.Series(values).reset_index(drop=True)
        values.attrs = {}
        kind = values.dtype.kind
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values
        if isinstance(values.dtype, pd.PeriodDtype) and not labels:
            return self.typed(name, values.dt.to_timestamp())
        if kind == "b":
            return values.astype("boolean")
        if kind in "iuf":
            return (
                values if labels else pd.Series(values.to_numpy(float, na_value=np.nan), copy=False)
            )
        if kind in "mM":
            if labels:
                return values
            if kind == "M":
                values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
            return (values / pd.Timedelta(days=1)).astype(float)
        if kind == "c":
            raise InputError(f"Column '{name}' holds complex numbers.")
        inferred = pd.api.types.infer_dtype(values.dropna())
        if inferred == "boolean":
            return values.astype("boolean")
        if inferred in ("date", "datetime"):
            return self.typed(name, pd.to_datetime(values, utc=True), labels)
        text = values.astype("str").str.replace("\xa0", " ").str.strip()
        text = text.mask(values.isna() | (text == ""))
        return text.astype("category") if labels else self._numbers_or_labels(name, text)

    def _numbers_or_labels(self, name: str, text: pd.Series) -> pd.Series:
        factor = text.astype("category")
        levels = pd.Series(factor.cat.categories, dtype="str")
        counts = factor.value_counts(sort=False).to_numpy()
        parsed, absent = pd.to_numeric(levels, errors="coerce"), levels.isin(MISSING).to_numpy()
        number, codes = parsed.notna().to_numpy(), factor.cat.codes.to_numpy()
        if number.any() and (number | absent).all():
            return pd.Series(np.append(levels.where(number).astype(float), np.nan)[codes])
        if absent.all():
            return pd.Series(np.full(len(text), np.nan))
        decorated = levels.str.fullmatch(_DECORATED).to_numpy(bool) | number
        mostly = 2 * counts[number].sum() >= counts[~absent].sum() or 2 * number.sum() > max(
            (~absent).sum(), 6
        )
        if mostly or (decorated.mean() > 0.9 and len(levels) > 6):
            strays = np.flatnonzero(np.append(~number & ~absent, False)[codes])
            more = f" ({len(strays)} such cells in all)" if len(strays) > 1 else ""
            raise InputError(
                f"Column '{name}' looks like numbers, but {self.row(strays[0])} holds the text "
                f"{text[strays[0]]!r:.60}{more}. "
                f"Correct it or leave it empty. If the values are categories, write C({name})."
            )
        return factor
