"""A regression laid out for the engine."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._errors import InputError
from .._jax import numbers
from ..engine.estimator import HostRunner
from ..engine.rows import Batch
from ..laws import Independent, Law, Normal, Zero
from ..laws._standard import check_covariance
from ..scores.families import Family
from ..scores.model import Model
from . import working
from .basis import Basis
from .inputs import Inputs
from .noisy import Noisy


@dataclass(frozen=True)
class Options:
    family: Family
    method: str | None = None
    corr: Any = None
    cov_type: str | None = None
    error_cov: Any = None
    theta: float | None = None


@dataclass(frozen=True)
class Regression:
    """For a GEE the inputs are sorted, and `restore` puts rows back in the table's order."""

    inputs: Inputs
    options: Options
    basis: Basis
    model: Model
    record: dict[str, Any]
    known: dict[str, Any]
    restore: Any

    @classmethod
    def of(cls, inputs: Inputs, options: Options) -> "Regression":
        corr = working.structure(options.corr)
        restore: Any = slice(None)
        if inputs.cluster is None and (options.corr is not None or inputs.time is not None):
            raise InputError(
                "corr= and time= need cluster=, the column that says which rows belong together."
            )
        if inputs.cluster is not None and inputs.cluster.max() == 0:
            raise InputError("All the rows are in one cluster; a cluster covariance needs several.")
        if corr != "independence":
            order = working.sorted_rows(inputs, corr)
            inputs, restore = inputs.take(order), np.argsort(order)
        inputs = replace(inputs, noisy=_with_matrix(inputs.noisy, options.error_cov))
        basis, correlated = Basis.of(inputs), isinstance(options.error_cov, str)
        record: dict[str, Any] = {"y": inputs.y, "z": basis.z, "offset": inputs.offset}
        known: dict[str, Any] = {"theta": float(options.theta or 1.0)}
        if inputs.noisy:
            record |= _error_columns(inputs.noisy, basis.centres, correlated)
            known |= _error_numbers(inputs.noisy, options.error_cov)
        shared = False
        if corr != "independence":
            table, given = working.layout(inputs, corr, options.corr, len(basis.names))
            record, known = record | table | {"prior": inputs.weights}, known | given
            shared = (
                bool(inputs.noisy)
                and not np.diff(record["w"], axis=0)[np.diff(table["cluster"]) == 0].any()
            )
        model = Model(
            options.family,
            basis.z.shape[1],
            tuple(basis.degrees),
            tuple(str(term.kind) for term in inputs.noisy),
            has_constant=basis.constant is not None,
            correlated=correlated,
            corr=corr,
            shared_errors=shared,
            normal_errors=all(term.law is None or term.law._is_normal() for term in inputs.noisy),
        )
        return cls(
            inputs,
            options,
            basis,
            model,
            {k: v for k, v in record.items() if v is not None and v.size},
            known,
            restore,
        )

    @property
    def is_gee(self) -> bool:
        return self.model.corr != "independence"

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.inputs.n) if self.inputs.weights is None else self.inputs.weights

    @cached_property
    def batch(self) -> Batch:
        return Batch.single(self.record, self.inputs.weights)

    @cached_property
    def observed(self) -> np.ndarray:
        """The solver's columns, with the readings taken as they are."""
        return self.basis.columns(None, [term.mean for term in self.inputs.noisy])

    def runner(self) -> HostRunner:
        return HostRunner(self.batch)


def _with_matrix(terms: list[Noisy], error_cov: Any) -> list[Noisy]:
    if error_cov is not None and not terms:
        raise InputError("error_cov= needs me() terms.")
    if isinstance(error_cov, str):
        if error_cov != "replicates" or sum(term.kind == "replicates" for term in terms) < 2:
            raise InputError(
                "error_cov must be a matrix, or 'replicates' with two or more me() terms that have "
                "repeated readings."
            )
    elif error_cov is not None:
        matrix = numbers("error_cov", error_cov, (2,))
        check_covariance("error_cov", matrix)
        if len(matrix) != len(terms):
            raise InputError(f"error_cov has {len(matrix)} rows for {len(terms)} me() terms.")
        for term, var in zip(terms, np.diag(matrix), strict=True):
            if term.kind and not (
                term.given_as and term.law and np.isclose(term.law.var, var, rtol=1e-9, atol=0)
            ):
                raise InputError(
                    f"me({term.name}) has information about its error that conflicts with "
                    f"error_cov. Write just me({term.name})."
                )
        terms = [
            replace(term, kind="law", law=Normal(var=var))
            for term, var in zip(terms, np.diag(matrix), strict=True)
        ]
    for term in terms:
        if term.kind is None:
            raise InputError(
                f"me({term.name}) has no information about its error. Give var=, sd=, law=, "
                f"reliability= or truth=, or repeated readings as in me({term.name}, second)."
            )
        if term.kind == "external":
            raise InputError(
                "replicates= is for a curve, s(me(...)). Here, estimate the variance from them and "
                "give var=."
            )
    if len({term.kind == "truth" for term in terms}) > 1:
        raise InputError("Either every me() term has truth=, or none does.")
    return terms


def _error_columns(
    terms: list[Noisy], centres: np.ndarray, correlated: bool
) -> dict[str, np.ndarray]:
    columns: dict[str, list[Any]] = {
        "w": [term.mean - centre for term, centre in zip(terms, centres, strict=True)],
        "var": [term.column for term in terms if term.kind == "row"],
        "scatter": [],
        "count": [],
        "truth": [],
        "seen": [],
    }
    repeated = [term for term in terms if term.kind == "replicates"]
    for a, b in (
        combinations_with_replacement(repeated, 2)
        if correlated
        else zip(repeated, repeated, strict=True)
    ):
        width = min(a.readings.shape[1], b.readings.shape[1])
        both = ~np.isnan(a.readings[:, :width] + b.readings[:, :width])
        count = both.sum(axis=1)
        if not (count > 1).any():
            raise InputError(
                "No row has two readings of "
                f"{a.name}{'' if a is b else f' together with {b.name}'}."
            )
        u, v = (
            np.where(both, term.readings[:, :width] - term.mean[:, None], 0.0) for term in (a, b)
        )
        columns["scatter"].append(
            (u * v).sum(axis=1) - u.sum(axis=1) * v.sum(axis=1) / np.maximum(count, 1)
        )
        columns["count"].append(count)
    for term, centre in zip(terms, centres, strict=True):
        if term.kind == "truth" and term.column is not None:
            columns["truth"].append(np.nan_to_num(term.column - centre))
            columns["seen"].append(~np.isnan(term.column))
    return {name: np.array(values, float).T for name, values in columns.items() if values}


def _error_numbers(terms: list[Noisy], error_cov: Any) -> dict[str, Any]:
    law: Law = Independent(*(term.law or Zero() for term in terms))
    if error_cov is not None and not isinstance(error_cov, str):
        law = Normal(cov=error_cov)
    return {
        "error": law,
        "reliability": np.array([term.reliability for term in terms if term.kind == "reliability"]),
        "row_scale": np.ones(sum(term.kind == "row" for term in terms)),
    }
