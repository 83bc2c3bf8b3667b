"""The `mejax` command. Each subcommand imports what it needs when it runs, so help is instant."""

import warnings
from typing import Any

import click

from .. import __version__
from .._errors import FitError, InputError
from .._text import printable
from .fit import fit
from .studies import acm, simulate

__all__ = ["main"]


class _Refusal(click.ClickException):
    exit_code = 2


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        def show(message: Any, *_: Any) -> None:
            click.echo(f"Warning: {printable(message)}", err=True)

        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            warnings.filterwarnings(
                "ignore", "Error (reading|writing) persistent compilation cache"
            )
            try:
                return super().invoke(ctx)
            except (InputError, FitError) as error:
                raise _Refusal(printable(error)) from None
            except BrokenPipeError:
                raise
            except (OSError, MemoryError) as error:
                raise click.ClickException(
                    printable(error) or "There is not enough memory."
                ) from None
            except KeyboardInterrupt:
                click.echo("Interrupted. With --out, the same command resumes a study.", err=True)
                ctx.exit(130)


@click.group(
    cls=_Group,
    commands=[fit, simulate, acm],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="mejax")
def main() -> None:
    """Regression with measurement error: fit a file, simulate a study, or give its asymptotics."""
