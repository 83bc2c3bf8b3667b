"""`mejax simulate` and `mejax acm`."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import click

from .. import _cache
from .._errors import InputError, one_of
from ..figures import STUDY_KINDS
from .output import format_option, plot_option, print_frame

_SHOWN = (
    "design n method term truth bias predicted_bias bias_mcse sd rmse mean_se asymptotic_sd "
    "coverage failed"
).split()
_study = click.argument("study", required=False)
_nuisance = click.option(
    "--nuisance", type=click.Choice(["estimated", "known"]), help="The law of the true covariates."
)
_methods = click.option("--methods", metavar="A,B", help="Only these methods.")


def _settings(study: str | None, methods: str | None, **given: Any) -> dict[str, Any]:
    """Return the study's arguments for `simulate`, with any flags in place of the file's."""
    from ..study.files import named_studies, read_study

    if study is None:
        raise InputError(f"Name a study file, or one of: {', '.join(named_studies())}.")
    _cache.enable()
    given["methods"] = methods and [name.strip() for name in methods.split(",")]
    return read_study(study) | {name: value for name, value in given.items() if value is not None}


def _client(address: str | None) -> AbstractContextManager[Any]:
    """Return a context that gives a Dask client, or None if there is no address."""
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install mejax with its extra: pip install '.[cluster]'."
        ) from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


@click.command()
@_study
@click.option("--reps", type=int, help="The number of replicates.")
@click.option("--n", type=int, multiple=True, help="The number of rows. May be repeated.")
@click.option("--seed", type=int, help="The seed.")
@_methods
@_nuisance
@click.option("--cov-type", type=click.Choice(["HC0", "HC3"]), help="The standard errors.")
@click.option("--predicted-bias", is_flag=True, help="Set the bias that theory predicts beside it.")
@click.option("--reference", metavar="METHOD", help="The base of the relative precision.")
@click.option("--out", metavar="DIR", help="Save as it runs, and resume from what is there.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster.")
@click.option("--workers", type=int, help="The number of threads.")
@click.option("--backend", type=click.Choice(["auto", "native", "xla"]), help="What sums the rows.")
@plot_option
@click.option("--plot-kind", type=click.Choice(STUDY_KINDS), help="What to plot.")
@click.option("--plot-term", metavar="TERM", help="Plot only this term.")
@click.option("--plot-x", metavar="FACTOR", help="The factor, or n, for the x axis.")
@click.option("--plot-measure", metavar="COLUMN", help="What a nested_loop plot shows.")
@format_option
def simulate(
    study: str | None,
    n: tuple[int, ...],
    scheduler: str | None,
    predicted_bias: bool,
    reference: str | None,
    plot: str | None,
    plot_kind: str | None,
    plot_term: str | None,
    plot_x: str | None,
    plot_measure: str | None,
    form: str,
    **given: Any,
) -> None:
    """Run a Monte Carlo study, and print its summary.

    STUDY is a TOML file, or one of poisson-normal, poisson-gumbel, polynomial, gee, cox,
    partially-linear and spatial. The formats json and csv have more columns than the table.
    """
    from ..study.simulate import simulate

    settings = _settings(study, n=list(n) or None, **given)
    if reference is not None:
        one_of("method", reference, settings["methods"])
    with _client(scheduler) as client:
        result = simulate(**settings, client=client)
    click.echo(f"{repr(result)[1:-1]}; back end: {result.backend}.", err=True)
    summary = result.summary(predicted_bias=predicted_bias, reference=reference)
    print_frame(summary.filter(_SHOWN) if form == "table" else summary, form)
    if plot:
        figure = result.plot(
            plot_kind, term=plot_term, x=plot_x, measure=plot_measure, reference=reference
        )
        figure.savefig(plot)


@click.command()
@_study
@_methods
@_nuisance
@format_option
def acm(study: str | None, form: str, **given: Any) -> None:
    """Print each method's limit, asymptotic standard deviation and relative efficiency.

    STUDY is as for simulate. The standard deviation is for one row: divide it by the root of n.
    Efficiency is the least variance among the consistent methods over the method's own. In a
    sample of n, the mean estimate is about the limit plus n_bias over n.
    """
    from ..study.summary import asymptotic_table

    settings = _settings(study, **given)
    print_frame(
        asymptotic_table(settings["design"], list(settings["methods"]), settings["nuisance"]), form
    )
