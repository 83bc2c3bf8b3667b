"""Results on standard output, and figures in files."""

import json
import math
from pathlib import Path
from typing import Any

import click

from .._errors import InputError, listed
from .._text import spreadsheet_safe, text_table

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")

format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json", "csv"]),
    default="table",
    show_default=True,
    help="How to print the results.",
)


def _checked_picture(ctx: click.Context, param: click.Parameter, path: str | None) -> str | None:
    """Before the work starts, so that a mistyped name loses nothing."""
    if path is not None and Path(path).suffix.lower() not in _PICTURES:
        raise InputError(f"The plot's name must end in one of: {listed(_PICTURES)}.")
    if path is not None and not Path(path).parent.is_dir():
        raise InputError(f"The plot's folder, {Path(path).parent}, does not exist.")
    return path


plot_option = click.option(
    "--plot", metavar="FILE", callback=_checked_picture, help="Save a figure as PNG, PDF or SVG."
)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    click.echo(json.dumps(_plain(value), indent=2, default=str))


def print_frame(frame: Any, form: str) -> None:
    if form == "json":
        print_json(frame.to_dict("records"))
    elif form == "csv":
        click.echo(
            frame.map(spreadsheet_safe)
            .rename(columns=spreadsheet_safe)
            .to_csv(index=False, lineterminator="\n"),
            nl=False,
        )
    else:
        click.echo(text_table(frame))
