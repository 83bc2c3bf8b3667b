"""The files of Stata, SAS and SPSS."""

import io
from typing import Any

import pandas as pd

from .._errors import listed, warn


def _with_labels(frame: pd.DataFrame, labels: dict[str, dict[Any, str]]) -> pd.DataFrame:
    """A column whose every value has a label is a factor. Codes with one label are one level."""
    for name, own in labels.items():
        column = frame[name]
        used = [code for code in column.dropna().drop_duplicates().sort_values() if code in own]
        if used and len(used) == column.nunique():
            levels = list(dict.fromkeys(own[code] for code in used))
            frame[name] = pd.Categorical(column.map(own), levels, ordered=True)
        elif used and column.dtype.kind in "fiu":  # such as 99 for "refused" among ages
            codes = listed(f"{code:g} is '{own[code]}'" for code in used)
            warn(
                f"In column '{name}', {codes}. They are used as numbers; if they stand for missing "
                "values, recode them."
            )
    return frame


def _read(kind: str, content: bytes, encoding: str | None, **options: Any) -> Any:
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{kind}")
    try:
        return reader(io.BytesIO(content), encoding=encoding, **options)
    except (UnicodeDecodeError, pyreadstat.ReadstatError):
        if encoding:
            raise
        return reader(io.BytesIO(content), encoding="latin1", **options)


def read_stata(content: bytes, encoding: str | None) -> pd.DataFrame:
    # pandas reads months and quarters as dates, which pyreadstat leaves as counts from 1960.
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    about = _read("dta", content, encoding, metadataonly=True)[1]
    for name, form in about.original_variable_types.items():
        if str(form).lstrip("%-").startswith("ty") and frame[name].dtype.kind == "M":
            frame[name] = frame[name].dt.year
    return _with_labels(frame, about.variable_value_labels)


def read_spss(content: bytes, encoding: str | None) -> pd.DataFrame:
    frame, about = _read("sav", content, encoding)
    return _with_labels(frame, about.variable_value_labels)


def read_transport(content: bytes, encoding: str | None) -> pd.DataFrame:
    return _read("xport", content, encoding)[0]


def read_sas(content: bytes, encoding: str | None) -> pd.DataFrame:
    return pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding=encoding or "latin-1")
