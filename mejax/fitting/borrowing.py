"""A validation study in another table. It is solved alone, and the main fit carries the result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import FitError, InputError
from .._types import Tree
from ..engine import Batch, BatchRunner, Covariance, Staged
from ..formula.inputs import Inputs
from ..measurement import Evidence, Measurement, Sample
from ..measurement.borrowed import Borrowed
from .records import Converter, evidence_of


class Loan(NamedTuple):
    """What the other study gives one measurement.

    Attributes:
        measurement: The measurement as that study sees it.
        sample: That study's rows.
        meat: The variance of the sum of its equations.
        cov: The covariance of its estimates.
    """

    measurement: Measurement
    sample: Sample
    meat: np.ndarray
    cov: np.ndarray


def _equations(params: Tree, row: Evidence, measurement: Measurement) -> Tree:
    return measurement.equations(params["unknowns"], row)


def _sample(inputs: Inputs, convert: Converter, measurement: Measurement) -> Sample:
    """Return the validation table as one measurement sees it."""
    terms = [inputs.noisy[position] for position in measurement.terms]
    observed = [term.elsewhere for term in terms if term.elsewhere is not None]
    levels = terms[0].levels
    rows = terms[0].elsewhere_rows
    assert rows is not None
    # A prior weight describes the response, which plays no part in these equations.
    rows = replace(rows, precisions=None)
    ones = np.ones(rows.size)
    if levels is not None:  # the chances of wrong labels need no covariates
        detail = measurement.take(observed, np.zeros(1))
        evidence = Evidence(observed[0].readings, detail, ones[:, None], ones, ones)
    elif inputs.validation is None or len(terms) < len(inputs.noisy):
        raise InputError("validation= cannot serve a me() term that stands beside mc().")
    else:
        table = convert(ones, inputs.validation, observed, [measurement])
        evidence = evidence_of(table, measurement, 0)
    if rows.chances is not None:
        # They are scaled like sampling weights, since the main table may have checked rows too.
        evidence = evidence._replace(checks=1 / rows.chances / rows.mean(1 / rows.chances))
    return Sample(
        names=[term.name for term in terms],
        evidence=evidence,
        rows=rows,
        is_corrected=False,
        levels=() if levels is None else list(levels),
        elsewhere=True,
    )


def borrow(
    inputs: Inputs, convert: Converter, measurements: Sequence[Measurement]
) -> tuple[tuple[Measurement, ...], dict[int, Loan]]:
    """Return the measurements with what the other study says, and its loans by their positions."""
    completed = list(measurements)
    loans = {}
    for position, borrower in enumerate(measurements):
        if not isinstance(borrower, Borrowed):
            continue
        measurement = borrower.inner
        sample = _sample(inputs, convert, measurement)
        try:
            measurement.assess(sample)
        except InputError as error:
            raise InputError(f"In the validation table: {error}") from None
        rows = sample.rows
        batch = Batch.single(sample.evidence, rows.weights, frequency=rows.counts is not None)
        runner = BatchRunner(batch, covariance=Covariance(units=rows.units).shared())
        start = {"unknowns": measurement.start(sample.evidence.z.shape[1])}
        solution = runner.fit(Staged(_equations, start, (measurement,))).solution.of_member(0)
        if not solution.converged:
            raise FitError(
                "The validation table cannot calibrate the readings: in its rows a covariate is "
                "constant or a combination of the others, or a factor lacks a level."
            )
        slope = solution.jacobian / inputs.rows.weights.sum()
        completed[position] = replace(borrower, root=solution.last, slope=slope)
        loans[position] = Loan(
            measurement, sample, np.asarray(solution.meat), np.asarray(solution.cov)
        )
    return tuple(completed), loans
