"""What each measurement finds in the rows that inform it."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from ..._doubts import Doubt
from ..._errors import InputError
from ..._types import Tree
from ...measurement import Measurement, Offer, Sample
from ...measurement.labels import impossible_level, require_informative
from ...methods.model import Record
from ...rows import Rows
from ..records import evidence_of
from ..regression import Regression

Facts = dict[str, dict[str, float]]  # by the name of a noisy term, and then of a fact about it


class Findings(NamedTuple):
    """The facts about each noisy term, a confusion table for each checked label, and any doubts."""

    facts: Facts
    confusions: dict[str, pd.DataFrame]
    doubts: list[Doubt]


def samples(regression: Regression, table: Record, rows: Rows) -> list[tuple[Measurement, Sample]]:
    """Return each measurement with the rows that inform it, which may be another study's.

    `table` and `rows` are the regression's own, or some of them.
    """
    is_corrected = regression.method.corrects
    pairs = []
    for position, measurement in enumerate(regression.model.measurements):
        if position in regression.loans:
            loan = regression.loans[position]
            pairs.append((loan.measurement, loan.sample._replace(is_corrected=is_corrected)))
            continue
        terms = [regression.inputs.noisy[term] for term in measurement.terms]
        sample = Sample(
            names=[term.name for term in terms],
            evidence=evidence_of(table, measurement, position),
            rows=rows,
            is_corrected=is_corrected,
            levels=() if terms[0].levels is None else list(terms[0].levels),
        )
        pairs.append((measurement, sample))
    return pairs


def assess(regression: Regression) -> Findings:
    """Run each measurement's own checks."""
    findings = Findings({term.name: {} for term in regression.inputs.noisy}, {}, [])
    for measurement, sample in samples(regression, regression.record, regression.rows):
        assessment = measurement.assess(sample)
        findings.facts.update(zip(sample.names, assessment.facts, strict=True))
        findings.doubts.extend(assessment.doubts)
        counts = measurement.confusion(sample)
        if counts is not None:
            findings.confusions[sample.names[0]] = pd.DataFrame(
                counts.round().astype(int),
                index=pd.Index(sample.levels, name="recorded"),
                columns=pd.Index(sample.levels, name="true"),
            )
    return findings


def require_usable_matrices(regression: Regression, error_params: Tree) -> None:
    """Give the chances of wrong labels that were estimated the checks that known ones have had."""
    for position, measurement in enumerate(regression.model.measurements):
        is_estimated = bool(jax.tree.leaves(measurement.start(0)))
        if Offer.MATRIX not in measurement.offers or not is_estimated:
            continue
        term = regression.inputs.noisy[measurement.terms[0]]
        matrix = np.asarray(measurement.matrix(error_params["error"][position]))
        require_informative(term.name, matrix, " in the checked rows")
        shares = np.bincount(term.mean.astype(int), regression.rows.weights, len(matrix))
        level = impossible_level(matrix, shares / shares.sum())
        if level is not None and term.levels is not None:
            raise InputError(
                f"Fewer rows of {term.name} are recorded as '{term.levels[level]}' than the error "
                "rates in the checked rows can produce. Those rows may be unlike the rest."
            )
