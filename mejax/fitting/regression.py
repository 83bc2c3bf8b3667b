"""A regression laid out for the engine."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import methods
from .._doubts import Doubt
from .._jax import namespace
from .._types import Scalar
from ..engine import Batch, BatchRunner, Staged
from ..formula.inputs import Inputs
from ..measurement import Measurement
from ..measurement.borrowed import Borrowed
from ..measurement.joint import join
from ..methods.method import Method
from ..methods.model import Model, Record
from ..methods.stacks import ordinary
from ..rows import Rows, Selection
from . import leverage
from .borrowing import Loan, borrow
from .coordinates import Coordinates, coordinates_of
from .cov_types import CovType, choose_cov_type, cov_type_named
from .decisions import Decisions
from .options import Options
from .outcomes import OutcomeKind
from .records import Converter


@dataclass(frozen=True, kw_only=True)
class Regression:
    """A table's rows as the methods take them, and what has been decided about them so far.

    Attributes:
        inputs: The rows, which the outcome may have sorted or repeated.
        restore: What picks the table's rows from those, in their order.
        options: The user's choices, less any working correlation that could not be used.
        decisions: What has been decided.
        coordinates: The solver's columns.
        convert: What puts any row in those coordinates.
        undecided: The model before any decision has shaped it.
        record: The rows in those coordinates.
        batch: The same with their weights, for the engine.
        loans: What a validation table gives, by the position of the measurement that it serves.
    """

    inputs: Inputs
    restore: Selection
    options: Options
    decisions: Decisions
    coordinates: Coordinates
    convert: Converter
    undecided: Model
    record: Record
    batch: Batch
    loans: dict[int, Loan]

    def deciding(self, **changes: Any) -> "Regression":
        """Return the same regression with some of its decisions changed."""
        decisions = replace(self.decisions, **changes)
        if decisions.allows_for_leverage == self.decisions.allows_for_leverage:
            return replace(self, decisions=decisions)
        kept = None
        if decisions.allows_for_leverage:
            kept = leverage.share_kept(self.coordinates.z, self.rows.weights, self.rows.prior)
        record = self.record._replace(kept=kept)
        return replace(self, decisions=decisions, record=record, batch=batch_of(record, self.rows))

    @property
    def rows(self) -> Rows:
        """How the rows were sampled."""
        return self.inputs.rows

    @property
    def outcome(self) -> OutcomeKind:
        """The model of the response."""
        return self.options.outcome

    @property
    def method(self) -> Method:
        """The correction."""
        return self.decisions.correction

    @property
    def cov_type(self) -> CovType:
        """The kind of covariance."""
        return cov_type_named(self.decisions.cov_type)

    @cached_property
    def model(self) -> Model:
        """The one argument of the method's stack."""
        return self.decisions.applied_to(self.undecided)

    @property
    def stage(self) -> Staged:
        """The stack to solve, with its model."""
        return stage_of(self.method, self.model)

    @cached_property
    def observed(self) -> np.ndarray:
        """The solver's columns, with the recorded values taken as they are."""
        readings = [term.mean for term in self.inputs.continuous]
        return self.coordinates.design(self.inputs.covariates, readings, self.coordinates.z)

    @property
    def degrees_of_freedom(self) -> float:
        """Those of the t and F tests. If they are infinite, the tests are normal and χ²."""
        return degrees_of_freedom(self, self.rows)

    def runner(self) -> BatchRunner:
        """Return a new runner on these rows."""
        return BatchRunner(self.batch, is_one_off=True)


def stage_of(method: Method, model: Model) -> Staged:
    """Return the stack by which a method is fitted. An ordinary GLM has R's expected Jacobian."""
    if method.corrects or model.is_correlated:
        return method.build(model)
    return ordinary(model).given(model)


@dataclass(frozen=True)
class TTests:
    """How a regression whose tests are t and F counts their degrees of freedom.

    Attributes:
        size: The number of coefficients.
        is_survey: Whether the rows come from a survey.
    """

    size: int
    is_survey: bool

    @classmethod
    def of(cls, regression: Regression, rows: Rows) -> "TTests | None":
        """Return the rule for a fit to rows like these, or None if its tests are normal and χ²."""
        is_survey = rows.survey is not None
        is_exact = rows.cluster is None and not regression.inputs.noisy
        if is_survey or (is_exact and regression.outcome.is_dispersed):
            return cls(regression.undecided.size, is_survey)
        return None

    def degrees(self, units: Scalar, strata: Scalar) -> Scalar:
        """Return the degrees of freedom of so many independent units, in each data set."""
        if not self.is_survey:
            return units - self.size
        return namespace(units, strata).maximum(units - strata + 1 - self.size, 1)


def degrees_of_freedom(regression: Regression, rows: Rows) -> float:
    """Return the degrees of freedom of this regression's tests, were it fitted to these rows."""
    tests = TTests.of(regression, rows)
    return np.inf if tests is None else int(tests.degrees(rows.count_units(), rows.strata))


def measurements_of(inputs: Inputs, error_cov: Any) -> tuple[Measurement, ...]:
    """Return the noisy terms' measurements. Any that another table serves lack its numbers."""
    continuous = inputs.continuous
    measurements = join(
        names=[term.name for term in continuous],
        given=[term.measurement for term in continuous],
        observed=[term.observed for term in continuous],
        error_cov=error_cov,
        rows=inputs.rows,
    )
    for position in range(len(continuous), len(inputs.noisy)):
        measurements.append(inputs.noisy[position].measurement.placed(position))
    for i, measurement in enumerate(measurements):
        if inputs.noisy[measurement.terms[0]].elsewhere is not None:
            measurements[i] = Borrowed(
                terms=measurement.terms, inner=measurement, root=None, slope=None
            )
    return tuple(measurements)


def model_of(inputs: Inputs, options: Options) -> Model:
    """Return enough of a regression's model to say which methods suit it."""
    return Model(
        outcome=options.outcome.scores(inputs),
        exact=inputs.covariates.x.shape[1],
        columns=inputs.columns,
        measurements=measurements_of(inputs, options.error_cov),
    )


def lay_out(inputs: Inputs, options: Options) -> tuple[Regression, list[Doubt]]:
    """Choose the method and the covariance, and put the rows in the form that they need."""
    model = model_of(inputs, options)
    method = methods.resolve(model, options.method)
    outcome, doubts = options.outcome.for_method(method, model, inputs)
    arranged = outcome.arranged(inputs, method)
    inputs = arranged.inputs
    rows = inputs.rows

    reference = outcome.reference_weights(rows) if outcome.absorbs_intercept else None
    coordinates = coordinates_of(inputs, reference)
    convert = Converter.of(inputs, coordinates, model.measurements, reference)
    observed = [term.observed for term in inputs.noisy]
    record = convert(inputs.y, inputs.covariates, observed, model.measurements, coordinates.z)
    record = record._replace(
        place=arranged.place,
        checks=None if rows.chances is None else 1 / rows.chances,
        # The engine takes one kind of weight. Beside counts, the other stays with the row.
        weight=None if rows.counts is None else rows.prior,
        precision=rows.precisions if inputs.noisy else None,
    )
    model = replace(
        model,
        outcome=arranged.scores,
        columns=coordinates.columns,
        related=0 if convert.related is None else convert.related.count,
    )
    model, loans = borrow(inputs, convert, model, method)
    cov_type = choose_cov_type(options.cov_type, rows, model, method)
    regression = Regression(
        inputs=inputs,
        restore=arranged.restore,
        options=replace(options, outcome=outcome),
        decisions=Decisions(method=method.name, cov_type=cov_type.name),
        coordinates=coordinates,
        convert=convert,
        undecided=model,
        record=record,
        batch=batch_of(record, rows),
        loans=loans,
    )
    return regression, doubts


def batch_of(record: Record, rows: Rows) -> Batch:
    """Return the records with their weights, as the engine takes them."""
    if rows.counts is None:
        return Batch.single(record, rows.prior)
    return Batch.single(record, rows.counts, frequency=True)
