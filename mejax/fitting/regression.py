"""A regression laid out for the engine."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import methods
from .._errors import InputError, warn
from ..engine import Batch, BatchRunner, Staged
from ..formula.inputs import Inputs
from ..measurement import Measurement
from ..measurement.borrowed import Borrowed
from ..measurement.joint import join
from ..methods.method import Method
from ..methods.model import Model, Record
from ..methods.stacks import ordinary
from ..scores.cox import Cox, Spell
from ..scores.gee import Gee
from ..scores.glm import Glm
from ..scores.outcome import Outcome
from . import working
from .basis import Basis
from .borrowing import Loan, borrow
from .options import Options
from .records import Converter

MAX_EXPANDED = 10**7  # rows


def measurements_of(inputs: Inputs, error_cov: Any) -> tuple[Measurement, ...]:
    """Those that another table serves still lack its numbers."""
    own, terms = inputs.continuous, inputs.noisy
    names, given = [term.name for term in own], [term.measurement for term in own]
    each = join(names, given, [term.observed for term in own], error_cov)
    each += [terms[a].measurement.placed(a) for a in range(len(own), len(terms))]
    return tuple(
        m
        if terms[m.terms[0]].elsewhere is None
        else Borrowed(terms=m.terms, inner=m, root=None, slope=None)
        for m in each
    )


def _outcome(inputs: Inputs, options: Options) -> Outcome:
    if inputs.cluster is None and (options.corr is not None or inputs.time is not None):
        raise InputError(
            "corr= and time= need cluster=, the column that says which rows belong together."
        )
    if inputs.cluster is not None and inputs.cluster.max() == 0:
        raise InputError("All the rows are in one cluster; a cluster covariance needs several.")
    if options.family is None:
        if inputs.time is not None:
            raise InputError("A Cox model takes its times from Surv(), and no time=.")
        if not inputs.y.any():
            raise InputError("There are no events in the rows used.")
        return Cox(efron=options.ties == "efron")
    corr, theta = working.structure(options.corr), options.theta or 1.0
    if corr == "independence":
        return Glm(family=options.family, theta=theta)
    shared = working.shared_readings(inputs)
    return Gee(family=options.family, theta=theta, corr=corr, shared=shared)


def _expanded(inputs: Inputs) -> tuple[Inputs, np.ndarray]:
    """With a row for each copy, and the position of each row's first copy."""
    assert inputs.counts is not None
    counts = inputs.counts.round().astype(np.int64)
    if counts.sum() > MAX_EXPANDED:
        raise InputError(
            f"The frequency weights sum to {counts.sum():,}. A Cox model or a working correlation "
            f"needs a row for each, and the limit is {MAX_EXPANDED:,}."
        )
    copies = replace(inputs, rows=replace(inputs.rows, counts=None)).take(
        np.repeat(np.arange(inputs.n), counts)
    )
    return copies, np.cumsum(counts) - counts


def _order(inputs: Inputs, outcome: Outcome) -> np.ndarray:
    """By cluster for a GEE. By time for a Cox model, so that its sums read memory in order."""
    if isinstance(outcome, Gee):
        return working.sorted_rows(inputs, outcome.corr)
    keys = inputs.response.stop, inputs.covariates.stratum
    return np.lexsort([key for key in keys if key is not None])


@dataclass(frozen=True, kw_only=True)
class Regression:
    """Its rows may be sorted or repeated. `restore` picks those of the table, in their order."""

    inputs: Inputs
    options: Options
    method_name: str
    basis: Basis
    convert: Converter
    model: Model
    record: Record
    restore: Any
    loans: dict[int, Loan]

    @classmethod
    def of(cls, inputs: Inputs, options: Options) -> "Regression":
        model = Model(
            outcome=_outcome(inputs, options),
            exact=inputs.covariates.x.shape[1],
            columns=inputs.columns,
            measurements=measurements_of(inputs, options.error_cov),
        )
        method = methods.resolve(model, options.method)
        if isinstance(model.outcome, Gee) and not method.keeps_correlation(model):
            warn(
                f"The working correlation (corr='{model.outcome.corr}') was not used: it mixes the "
                f"rows of a cluster, which would bias method '{method.name}'. The fit is under "
                "independence, with the cluster sandwich."
            )
            model, options = model.independent, replace(options, corr="independence")

        outcome, place = model.outcome, None
        restore: Any = slice(None)
        if outcome.coupled and inputs.counts is not None:
            if (
                isinstance(outcome, Gee)
                and outcome.corr != "exchangeable"
                and inputs.nobs > inputs.n
            ):
                raise InputError(
                    f"Frequency weights repeat a row within its cluster, and corr='{outcome.corr}' "
                    "cannot place two rows at one time. Use corr='exchangeable', or leave it out."
                )
            inputs, restore = _expanded(inputs)
        if outcome.coupled:
            order = _order(inputs, outcome)
            inputs, restore = inputs.take(order), np.argsort(order)[restore]
        if isinstance(outcome, Gee):
            outcome, place = working.layout(inputs, outcome, options.corr)
        basis = Basis.of(inputs)
        if inputs.is_survival:
            response, stratum = inputs.response, inputs.covariates.stratum
            place = outcome.arranged(Spell(response.stop, response.start, stratum, inputs.prior))

        convert = Converter.of(inputs, basis, model.measurements)
        observed = [term.observed for term in inputs.noisy]
        record = convert(inputs.y, inputs.covariates, observed, model.measurements, basis.z)
        record = record._replace(
            place=place,
            checks=None if inputs.chances is None else 1 / inputs.chances,
            weight=None if inputs.counts is None else inputs.prior,
            precision=inputs.rows.precisions if inputs.noisy else None,
        )
        measurements, loans = borrow(inputs, convert, model.measurements)
        model = replace(
            model,
            outcome=outcome,
            columns=basis.columns,
            measurements=measurements,
            related=convert.related,
        )
        return cls(
            inputs=inputs,
            options=options,
            method_name=method.name,
            basis=basis,
            convert=convert,
            model=model,
            record=record,
            restore=restore,
            loans=loans,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("batch", "observed")}

    def with_model(self, **changes: Any) -> "Regression":
        return self._on_the_same_rows(model=replace(self.model, **changes))

    def with_method(self, name: str) -> "Regression":
        return self._on_the_same_rows(method_name=name)

    def _on_the_same_rows(self, **changes: Any) -> "Regression":
        other = replace(self, **changes)
        vars(other)["batch"] = self.batch
        return other

    @property
    def method(self) -> Method:
        return methods.METHODS[self.method_name]

    @property
    def is_corrected(self) -> bool:
        return self.method_name != "naive"

    @property
    def stage(self) -> Staged:
        """The method's stack. An ordinary GLM takes the expected Jacobian, as R does."""
        if self.is_corrected or self.model.is_correlated:
            return self.method.build(self.model)
        return ordinary(self.model).given(self.model)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.inputs.n) if self.inputs.weights is None else self.inputs.weights

    @cached_property
    def batch(self) -> Batch:
        counts = self.inputs.counts
        weights = self.inputs.prior if counts is None else counts
        return Batch.single(self.record, weights, frequency=counts is not None)

    @cached_property
    def observed(self) -> np.ndarray:
        """The solver's columns, with the recorded values taken as they are."""
        means = [term.mean for term in self.inputs.continuous]
        return self.basis.design(self.inputs.covariates, means, self.basis.z)

    def runner(self) -> BatchRunner:
        return BatchRunner(self.batch, is_one_off=True)
