"""The seeded set that covers every pair of options, and proof that the sweep can fail."""

from dataclasses import replace

import jax
import pytest

from mejax import methods
from mejax.fitting import leverage, records
from mejax.scores.families import FAMILIES, LINKS
from mejax.tracing.cache import Recent
from sweep import cases, errors, truth
from sweep.judge import judge
from sweep.truth import Case

REPS, PARTS = 4, 8


def test_every_kind_of_error_method_family_and_link_has_a_generator():
    assert cases.kinds_of_error() == {error.kind for error in errors.ERRORS.values()}
    assert set(methods.METHODS) == {"naive", *truth.ALLOWS_SKEW}
    assert set(FAMILIES) <= set(truth.RESPONSES) and set(LINKS) == set(truth.INVERSE_LINKS)


@pytest.fixture(scope="module")
def pairs():
    return cases.covering(cases.pairs)


@pytest.mark.parametrize("part", range(PARTS))
def test_no_pair_of_options_is_silently_wrong(pairs, part):
    own = pairs[len(pairs) * part // PARTS : len(pairs) * (part + 1) // PARTS]
    verdicts = {case: judge(case, REPS) for case in own}
    assert not {case: v.detail for case, v in verdicts.items() if v.outcome == "WRONG"}
    assert sum(v.outcome == "right" for v in verdicts.values()) > len(own) / 2


PLAIN = Case(
    "gaussian", "identity", "plain", "variance", "linear", "cs", "none", False, "none", False
)


def trials_in_the_conditional_score(patch):
    """Its response must be one trial, and not the share of several."""
    patch.setattr("mejax.scores.logistic.conditional_score", _on_the_share)


def _on_the_share(beta, row):
    k = row.split(beta)[1]
    shifted = row.design(row.w + row.y * row.error.cov @ k)
    return (
        row.y - jax.nn.sigmoid(shifted @ beta + row.offset - k @ row.error.cov @ k / 2)
    ) * shifted


def calibration_under_a_working_correlation(patch):
    patch.setitem(
        methods.METHODS, "rc", replace(methods.METHODS["rc"], keeps_correlation=lambda model: True)
    )


def no_allowance_for_leverage(patch):
    patch.setattr(leverage, "share", lambda regression: 0.0)


def no_offset_in_the_model_of_x(patch):
    candidates = records._candidates
    patch.setattr(
        records, "_candidates", lambda x, *rest: candidates(x._replace(offset=None), *rest)
    )


@pytest.mark.parametrize(
    ("fault", "case"),
    [
        (
            trials_in_the_conditional_score,
            PLAIN._replace(family="binomial", link="logit", form="trials", method="conditional"),
        ),
        (
            calibration_under_a_working_correlation,
            PLAIN._replace(method="rc", grouping="exchangeable"),
        ),
        (no_allowance_for_leverage, PLAIN._replace(grouping="dummies")),
        (
            no_offset_in_the_model_of_x,
            PLAIN._replace(family="poisson", link="log", method="qs", offset=True),
        ),
    ],
)
def test_a_wrong_correction_is_caught(fault, case, monkeypatch):
    assert judge(case, 20).outcome == "right"
    fault(monkeypatch)
    monkeypatch.setattr("mejax.tracing.cache._traces", Recent())
    assert judge(case, 20).outcome == "WRONG"
