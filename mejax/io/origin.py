"""What a file said of its table that a frame cannot hold. It travels in the frame's `attrs`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class ValueLabels:
    """The codes behind a column of Stata or SPSS that was read as its labels.

    Attributes:
        labels: The label of each code that occurs, in the order of the codes.
        codes: The column as the file has it.
    """

    labels: dict[Any, str]
    codes: pd.Series

    @property
    def shared(self) -> list[str]:
        """The labels that several codes have."""
        labels = pd.Series(list(self.labels.values()))
        return list(labels[labels.duplicated()].unique())

    def codes_of(self, column: pd.Series) -> pd.Series | None:
        """Return the codes of a column of these labels, or None if an edit has lost them."""
        labels = column.astype(object)
        if self.shared:  # then only its place in the file tells a row's code
            codes = self.codes.reindex(column.index)
        else:
            codes = labels.map({label: code for code, label in self.labels.items()})
        agrees = (codes.map(self.labels).to_numpy(object) == labels.to_numpy()) | labels.isna()
        return codes.where(labels.notna().to_numpy()) if agrees.all() else None


class Origin(dict[str, Any]):
    """Facts about the file that a frame came from.

    It is an empty dict only because pandas writes `attrs` as JSON when it saves a frame.

    Attributes:
        lines: The line of the file on which each row starts, if the file has lines.
        problems: What to say of each ambiguous column, if it is used.
        unnamed: The names that were made up for columns with an empty header.
        value_labels: The codes of each column that was read as its labels.
    """

    def __init__(
        self,
        lines: np.ndarray | None = None,
        problems: dict[str, str] | None = None,
        unnamed: tuple[str, ...] = (),
        value_labels: dict[str, ValueLabels] | None = None,
    ) -> None:
        super().__init__()
        self.lines = lines
        self.problems = problems or {}
        self.unnamed = unnamed
        self.value_labels = value_labels or {}

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Origin":
        """Return a frame's origin, which is empty unless `read_table` made the frame."""
        origin = frame.attrs.get("mejax")
        return origin if isinstance(origin, Origin) and hasattr(origin, "unnamed") else cls()

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Make this the frame's origin, and return the frame."""
        frame.attrs["mejax"] = self
        return frame

    def __deepcopy__(self, memo: dict[int, Any]) -> "Origin":
        return self  # pandas copies a frame's attrs at every step

    def __eq__(self, other: object) -> bool:
        return self is other  # so that the frames of two files lose it when they are joined

    def __ne__(self, other: object) -> bool:
        return self is not other
