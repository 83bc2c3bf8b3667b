"""What a user may give as `cov_type=`, and what each kind needs."""

from typing import TypeAlias

from .._errors import InputError, unknown
from .bootstrap import Bootstrap
from .equations import Coupled, EstimatingFunction
from .hac import HAC
from .likelihoods import Likelihood

CovType: TypeAlias = str | HAC | Bootstrap

_NAMES = ("HC0", "HC3", "model")
_EXAMPLES = {"hac": "mejax.HAC(lags=4)", "bootstrap": "mejax.Bootstrap(500)"}


def checked_cov_type(cov_type: object) -> CovType:
    """Return a user's `cov_type=`, or refuse it if it is no kind of covariance."""
    if isinstance(cov_type, HAC | Bootstrap) or (isinstance(cov_type, str) and cov_type in _NAMES):
        return cov_type
    name = str(getattr(cov_type, "__name__", cov_type)).lower()
    if name in _EXAMPLES:
        raise InputError(f"That cov_type needs its settings, as in cov_type={_EXAMPLES[name]}.")
    raise unknown("cov_type", cov_type, [*_NAMES, *_EXAMPLES.values()])


def require_suitable(
    cov_type: CovType,
    psi: EstimatingFunction,
    *,
    has_clusters: bool,
    has_weights: bool = False,
    frequency: bool = False,
    rows: int | None = None,
) -> None:
    """Refuse a kind of covariance that has no meaning for these equations and rows."""
    if cov_type == "model":
        _require_likelihood(psi, has_clusters, has_weights and not frequency)
    elif isinstance(cov_type, str):
        return
    elif isinstance(psi, Coupled):
        raise InputError(
            f"cov_type={cov_type} needs an estimating function of one row, and this method's rows "
            "depend on each other, as in a Cox model or a GEE. Use 'HC0' or 'HC3'."
        )
    elif isinstance(cov_type, HAC):
        _require_one_series(cov_type, has_clusters, has_weights and frequency, rows)


def _require_likelihood(
    psi: EstimatingFunction, has_clusters: bool, has_sampling_weights: bool
) -> None:
    if not isinstance(psi, Likelihood):
        raise InputError(
            "cov_type='model' is the inverse information, which is a covariance only if psi is the "
            "score of a likelihood. Give psi as mejax.likelihood(loglik), or use the sandwich, "
            "'HC0'."
        )
    if has_clusters:
        raise InputError(
            "cov_type='model' takes the rows to be independent, so it cannot have cluster=. Use "
            "'HC0' or 'HC3' with clusters."
        )
    if has_sampling_weights:
        raise InputError(
            "cov_type='model' does not suit sampling weights, whose scale would change it. Use "
            "'HC0', or weight_type='frequency' if the weights count copies of the rows."
        )


def _require_one_series(
    hac: HAC, has_clusters: bool, has_frequencies: bool, rows: int | None
) -> None:
    if has_clusters:
        raise InputError(
            "HAC takes the rows to be one series in order of time, so it cannot have cluster=. "
            "Clusters alone allow for any correlation within each of them."
        )
    if has_frequencies:
        raise InputError(
            "HAC needs a row for each time, so it cannot have weight_type='frequency'."
        )
    if rows is not None and hac.lags >= rows:
        raise InputError(f"HAC's lags must be fewer than the {rows} rows, not {hac.lags}.")
