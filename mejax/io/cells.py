"""From a grid of text cells to typed columns."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .dates import read_dates

MISSING = (
    "",
    ".",
    "NA",
    "na",
    "N/A",
    "n/a",
    "#N/A",
    "#NA",
    "NaN",
    "nan",
    "NAN",
    "NULL",
    "null",
    "<NA>",
)
_SPACES = " \t\r\n\u00a0\u202f\u2009\ufeff\u200b"
_GROUPERS = " \u00a0\u202f\u2009'\u2019"
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def _number_pattern(point: str, grouper: str) -> str:
    group = f"[{grouper}{_GROUPERS}]"
    thousands = rf"[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    lakhs = rf"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}"
    digits = rf"(?:{thousands}|{lakhs}|[0-9]+)(?:[{point}][0-9]*)?|[{point}][0-9]+"
    return rf"[-+]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|[iI]nf(?:inity)?)"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_ANY_NUMBER = re.compile("|".join(_PATTERNS.values()))


def text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip(_SPACES)


def find_header(rows: Sequence[Sequence[Any]]) -> int:
    """The fullest row above the first row of numbers, which passes over titles and notes."""
    cells = [[text(cell) for cell in row] for row in rows[:100]]
    filled = [sum(map(bool, row)) for row in cells]
    numeric = [sum(bool(_ANY_NUMBER.fullmatch(cell)) for cell in row) for row in cells]
    typical = float(np.median([count for count in filled if count][-20:]))
    first = next(
        (
            i
            for i, count in enumerate(numeric)
            if count and filled[i] > max(typical / 2, float(typical > 1)) and any(filled[:i])
        ),
        len(cells),
    )
    start = next(i for i, count in enumerate(filled) if count)
    header = max(
        range(start, first),
        key=lambda i: (filled[i], i + 1 < len(filled) and filled[i + 1] > 0, -i),
    )
    # A note that holds a number, such as "Exported,2024", comes before the header.
    later = [
        i
        for i in range(first, min(first + 5, len(cells)))
        if filled[i] > filled[header] and not numeric[i]
    ]
    return (
        later[0] if later and any(numeric[later[0] + 1 :]) and filled[header] < typical else header
    )


def to_frame(
    rows: list[Sequence[Any]],
    lines: list[int],
    source: str,
    decimal: str | None,
    skip_rows: int | None,
    usual: str | None,
) -> pd.DataFrame:
    """`lines` numbers the rows as the file does; `usual` is the format's likely decimal mark."""
    kept = [i for i, row in enumerate(rows) if lines[i] > (skip_rows or 0) and any(map(text, row))]
    if not kept:
        raise InputError(f"{source} holds no table.")
    first = kept[0] + (0 if skip_rows is not None else find_header(rows[kept[0] :]))
    names = [text(cell) for cell in rows[first]]
    if all(_ANY_NUMBER.fullmatch(name) for name in names if name):
        raise InputError(
            f"{source} has no header: line {lines[first]} holds only numbers. Add a row of column "
            "names."
        )
    kept = [i for i in kept if i > first]
    if (
        len(kept) > 2
        and _TOTAL.fullmatch(label := text(rows[kept[-1]][0]))
        and text(rows[kept[-2]][0]) != label
    ):
        warn(
            f"Line {lines[kept.pop()]} of {source} starts with '{label}', so it was left out as a "
            "summary row."
        )
    width, named = len(names), max(i for i, name in enumerate(names) if name) + 1
    for i in kept:
        if len(rows[i]) != width:
            if any(map(text, rows[i][width:])):
                raise InputError(
                    f"Line {lines[i]} of {source} has {len(rows[i])} cells, but the header on line "
                    f"{lines[first]} has {width}. "
                    "Quote any cell that holds the separator, or set --sep or --skip-rows."
                )
            if 1 < len(rows[i]) < named:
                raise InputError(
                    f"Line {lines[i]} of {source} has {len(rows[i])} cells, but the header has "
                    f"{named}. Is it cut short?"
                )
            rows[i] = [*rows[i], *[""] * width][:width]
    columns = [_Column(cells) for cells in zip(*(rows[i] for i in kept), strict=True)] or [
        _Column(())
    ] * width
    marks = {column.mark for column in columns} - {None}
    known = decimal or (marks.pop() if len(marks) == 1 else None)
    frame = pd.DataFrame(
        {
            i: column.values(decimal or column.mark or known or ".")
            for i, column in enumerate(columns)
        }
    )
    frame.columns = pd.Index([name or f"column_{i + 1}" for i, name in enumerate(names)])
    problems = {}
    for i, column in enumerate(columns):
        if (row := column.not_a_date()) is not None:
            problems[frame.columns[i]] = (
                f"Column '{frame.columns[i]}' holds dates, but line {lines[kept[row]]} has "
                f"'{column.cells[row]:.60}'. Correct it or leave it empty."
            )
        elif column.has_two_orders:
            first = column.cells.dropna().iloc[0]
            problems[frame.columns[i]] = (
                f"Column '{frame.columns[i]}' holds dates such as '{first}', which may have the "
                "day or the month first. Write them as 2020-01-31, or use C() for labels."
            )
        elif not (known or column.mark) and (row := column.ambiguous(usual)) is not None:
            frame.isetitem(i, column.cells)
            problems[frame.columns[i]] = (
                f"In column '{frame.columns[i]}', '{column.cells[row]}' on line {lines[kept[row]]} "
                "is ambiguous: its mark may "
                "separate decimals or thousands. Say which is the decimal mark: --decimal , or "
                "--decimal ."
            )
    frame.attrs["mejax"] = Origin(np.array([lines[i] for i in kept]), problems)
    return frame


class Origin:
    """A file's line for each row, and what to say of each ambiguous column if it is used."""

    def __init__(self, lines: np.ndarray, problems: dict[str, str]) -> None:
        self.lines, self.problems = lines, problems

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self  # pandas copies a frame's attrs at every step


class _Column:
    def __init__(self, cells: Sequence[Any]) -> None:
        # A spreadsheet's number is written with an exponent, which no thousands mark can be taken
        # for.
        written = [cell if type(cell) is str else _written(cell) for cell in cells]
        stripped = pd.Series(written, dtype="str").str.strip(_SPACES)
        self.cells = stripped.mask(stripped.isin(MISSING))
        self.digits = self.cells.str.replace("\u2212", "-", regex=False)
        self.fits = {
            mark: self.digits.str.fullmatch(pattern).to_numpy(bool, na_value=False)
            for mark, pattern in _PATTERNS.items()
        }
        self.count = int(self.cells.count())
        self.numeric = 2 * (self.fits["."] | self.fits[","]).sum() >= self.count
        lead = int(self.fits["."].sum()) - int(self.fits[","].sum())
        self.mark = None if not self.numeric or not lead else "." if lead > 0 else ","

    def ambiguous(self, usual: str | None) -> int | None:
        """A row whose value depends on the decimal mark."""
        marked = self.cells.str.contains("," if usual == "." else "[.,]").to_numpy(
            bool, na_value=False
        )
        rows = np.flatnonzero(marked & self.fits["."] & self.fits[","])
        return int(rows[0]) if self.numeric and len(rows) else None

    @cached_property
    def _readings(self) -> list[pd.Series]:
        return [] if self.numeric else read_dates(self.cells)

    @property
    def dates(self) -> pd.Series | None:
        """If most cells are dates. The rest are NaT."""
        return self._readings[0] if self._readings else None

    @property
    def has_two_orders(self) -> bool:
        """Whether its dates can be read with the day first, and with the month first."""
        return len(self._readings) > 1

    def not_a_date(self) -> int | None:
        """A row of other text among dates."""
        if self.dates is None or self.dates.count() == self.count:
            return None
        return int(np.argmax(self.dates.isna() & self.cells.notna()))

    def values(self, mark: str) -> pd.Series:
        if self.dates is not None and self.not_a_date() is None and not self.has_two_orders:
            return self.dates
        if not self.numeric:
            truth = self.cells.str.lower().map({"true": True, "false": False})
            return (
                truth.astype("boolean")
                if truth.count() == self.count
                else self.cells.str.replace("\xa0", " ")
            )
        plain = self.digits.str.replace(
            f"[{',' if mark == '.' else '.'}{_GROUPERS}]", "", regex=True
        )
        plain = (
            plain.str.replace(",", ".", regex=False)
            .str.removeprefix("+")
            .where(self.fits[mark], self.cells)
        )
        if self.fits[mark].sum() < self.count:
            return plain  # numbers with stray text, which is an error only if the column is used
        if plain.str.fullmatch("-?[0-9]{1,18}").to_numpy(bool, na_value=False).all():
            return plain.astype("int64")
        # Long whole numbers are labels, which rounding would merge.
        return (
            plain
            if plain.str.fullmatch("[0-9]{16,}").any() and not plain.str.contains("[.eE]").any()
            else plain.astype("float64")
        )


def _written(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else f"{cell:.17e}"
    return text(cell)
