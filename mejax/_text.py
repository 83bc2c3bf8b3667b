"""Showing text that came from a file, so that nothing takes it for a command."""

import re
from typing import Any

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: Any) -> str:
    """With control characters, such as a terminal's escape codes, spelt out."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], str(text))


def text_table(frame: Any, index: bool = False) -> str:
    """A data frame as aligned text: numbers to the right, with four digits, and text left."""

    def column(title: Any, values: list[Any]) -> list[str]:
        numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)
        cells = [
            printable(title),
            *(
                ("" if v != v else f"{v:.4g}") if isinstance(v, float) else printable(v)
                for v in values
            ),
        ]
        width = max(map(len, cells))
        return [cell.rjust(width) if numeric else cell.ljust(width) for cell in cells]

    columns = [column(frame.index.name or "", frame.index.tolist())] if index else []
    columns += [column(title, values.tolist()) for title, values in frame.items()]
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def spreadsheet_safe(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from reading text as a formula."""
    if not isinstance(cell, str):
        return cell
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{printable(cell)}" if is_formula else printable(cell)


def as_typed(level: Any) -> str:
    """A label as it was typed: the 2 of a column of numbers is not 2.0."""
    return f"{level:.12g}" if isinstance(level, float) else str(level)
