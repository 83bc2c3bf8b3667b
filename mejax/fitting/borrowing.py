"""A validation study in another table. It is solved alone, and the main fit carries the result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import FitError, InputError
from .._jax import Tree
from ..engine import Batch, BatchRunner, Staged
from ..formula.inputs import Inputs
from ..measurement import Evidence, Measurement, Sample
from ..measurement.borrowed import Borrowed
from ..rows import Rows
from .records import Converter, evidence_of


class Loan(NamedTuple):
    """What the other study gives one measurement."""

    measurement: Measurement  # as that study sees it
    sample: Sample
    jacobian: np.ndarray
    meat: np.ndarray

    @property
    def cov(self) -> np.ndarray:
        inverse = np.linalg.inv(self.jacobian)
        return inverse @ self.meat @ inverse.T


def _equations(params: Tree, row: Evidence, own: Measurement) -> Tree:
    return own.equations(params["own"], row)


def _evidence(inputs: Inputs, convert: Converter, own: Measurement) -> Evidence:
    terms = [inputs.noisy[a] for a in own.terms]
    observed = [term.elsewhere for term in terms if term.elsewhere is not None]
    ones = np.ones(len(observed[0].readings))
    if terms[0].levels is not None:  # the chances of wrong labels need no covariates
        return Evidence(
            observed[0].readings, own.take(observed, np.zeros(1)), ones[:, None], ones, ones
        )
    if inputs.validation is None or len(terms) < len(inputs.noisy):
        raise InputError("validation= cannot serve a me() term that stands beside mc().")
    return evidence_of(convert(ones, inputs.validation, observed, [own]), own, 0)


def borrow(
    inputs: Inputs, convert: Converter, measurements: Sequence[Measurement]
) -> tuple[tuple[Measurement, ...], dict[int, Loan]]:
    """The measurements with what the other study says, and by their position its parts."""
    result, loans = list(measurements), {}
    total = inputs.n if inputs.weights is None else inputs.weights.sum()
    for i, outer in enumerate(measurements):
        if not isinstance(outer, Borrowed):
            continue
        own, terms = outer.inner, [inputs.noisy[a] for a in outer.terms]
        rows = _evidence(inputs, convert, own)
        levels = () if terms[0].levels is None else list(terms[0].levels)
        sample = Sample(
            names=[term.name for term in terms],
            evidence=rows,
            rows=Rows(size=len(rows.w)),
            is_corrected=False,
            levels=levels,
            elsewhere=True,
        )
        try:
            own.assess(sample)
        except InputError as error:
            raise InputError(f"In the validation table: {error}") from None
        stage = Staged(_equations, {"own": own.start(rows.z.shape[1])}, (own,))
        solution = BatchRunner(Batch.single(rows)).fit(stage).solution.of_member(0)
        if solution.status:
            raise FitError(
                "The validation table cannot calibrate the readings: in its rows a covariate is "
                "constant or a combination of the others, or a factor lacks a level."
            )
        result[i] = replace(outer, root=solution.last, slope=solution.jacobian / total)
        loans[i] = Loan(own, sample, solution.jacobian, solution.meat)
    return tuple(result), loans
