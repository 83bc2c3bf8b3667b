"""From what each term says of its own error to the measurements of a whole model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._jax import numbers
from ..laws import Normal
from ..laws._standard import check_covariance
from .base import Measurement, Observed
from .classical import Classical, KnownLaw
from .replicates import Replicates
from .validated import Validated


def _with_matrix(names: list[str], each: list[Measurement], error_cov: Any) -> list[Measurement]:
    matrix = numbers("error_cov", error_cov, (2,))
    check_covariance("error_cov", matrix)
    if len(matrix) != len(each):
        raise InputError(f"error_cov has {len(matrix)} rows for {len(each)} me() terms.")
    for name, own, variance in zip(names, each, np.diag(matrix), strict=True):
        if not (isinstance(own, Classical) and own.in_matrix(variance)):
            raise InputError(
                f"me({name}) has information about its error that conflicts with error_cov. Write "
                f"just me({name})."
            )
    return [KnownLaw(law=Normal(cov=matrix), terms=tuple(range(len(each))))]


def _correlated(each: list[Measurement], error_cov: str) -> list[Measurement]:
    if error_cov != "replicates" or sum(isinstance(own, Replicates) for own in each) < 2:
        raise InputError(
            "error_cov must be a matrix, or 'replicates' with two or more me() terms that have "
            "repeated readings."
        )
    return [replace(own, correlated=True) if isinstance(own, Replicates) else own for own in each]


def _checked_together(own: Measurement, observed: Sequence[Observed]) -> Measurement:
    if not isinstance(own, Validated) or len(own.terms) == 1:
        return own
    seen = np.column_stack([~np.isnan(observed[a].beside[:, 0]) for a in own.terms]).astype(int)
    return replace(own, joint=bool((seen.T @ seen > 1).all()))


def join(
    names: list[str], given: list[Measurement], observed: Sequence[Observed], error_cov: Any
) -> list[Measurement]:
    """For the me() terms among the covariates, in their order."""
    each = [own.placed(a) for a, own in enumerate(given)]
    if error_cov is not None and not each:
        raise InputError("error_cov= needs me() terms.")
    if isinstance(error_cov, str):
        each = _correlated(each, error_cov)
    elif error_cov is not None:
        return _with_matrix(names, each, error_cov)
    result: list[Measurement] = []
    for name, own in zip(names, each, strict=True):
        own.require_usable(name)
        for i, earlier in enumerate(result):
            if both := earlier.joined(own):
                result[i] = both
                break
        else:
            result.append(own)
    if len(result) > 1 and any(own.exclusive for own in result):
        raise InputError(
            "Either every me() term has truth=, or none does; and likewise for instrument=."
        )
    return [_checked_together(own, observed).settled() for own in result]
