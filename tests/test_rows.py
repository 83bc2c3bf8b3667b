"""What the weights, clusters and strata of a table mean."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multivariate import test_mvmean as hotelling
from support import close

from mejax.engine import Units
from mejax.rows import Rows

SIZE = 24
VALUES = np.random.default_rng(0).normal(0.3, 1, (SIZE, 2))
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, SIZE)
CLUSTER = np.arange(SIZE) % 8


def inference(rows, values):
    chosen = values[:, 0] > 0
    return [
        *rows.mean(values),
        *rows.cov(values).ravel(),
        rows.variance(values[:, 0]),
        rows.se_of_mean(values[:, 0]),
        *rows.test_of_means(values),
        rows.count_units(chosen),
        rows.effective_count(chosen),
        rows.effective_count(chosen, values),
    ]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 5), min_size=SIZE, max_size=SIZE), st.booleans())
def test_frequency_weights_equal_the_expanded_table(counts, is_clustered):
    copies = np.repeat(np.arange(SIZE), counts)
    plain = Rows(size=SIZE, cluster=CLUSTER if is_clustered else None)
    counted = Rows(size=SIZE, cluster=plain.cluster, counts=np.array(counts, float))
    close(inference(counted, VALUES), inference(plain.take(copies), VALUES[copies]))
    levels = np.linspace(0, 1, 12)
    close(counted.quantile(VALUES[:, 0], levels), np.quantile(VALUES[copies, 0], levels))
    assert counted.nobs == len(copies)


def test_copies_within_a_cluster_add_no_precision():
    rows = Rows(size=SIZE, cluster=CLUSTER)
    copies = np.tile(np.arange(SIZE), 7)
    close(inference(rows.take(copies), VALUES[copies]), inference(rows, VALUES))


def test_precisions_weigh_the_equations_and_not_the_population():
    rows = Rows(size=SIZE, precisions=WEIGHTS)
    close(rows.mean(VALUES), VALUES.mean(axis=0))
    close(rows.cov(VALUES), np.cov(VALUES.T, bias=True))
    close(rows.weights, WEIGHTS)
    close(rows.effective_count(np.ones(SIZE)), WEIGHTS.sum() ** 2 / (WEIGHTS**2).sum())


def test_the_test_of_means_is_student_s_and_hotelling_s():
    rows = Rows(size=SIZE)
    close(rows.test_of_means(VALUES[:, :1]).p_value, stats.ttest_1samp(VALUES[:, 0], 0).pvalue)
    close(rows.test_of_means(VALUES).p_value, hotelling(VALUES).pvalue)


def test_repeated_and_empty_columns_cost_no_degree_of_freedom():
    rows = Rows(size=SIZE)
    padded = np.column_stack([VALUES, 3 * VALUES[:, 0], np.zeros(SIZE)])
    close(rows.test_of_means(padded), rows.test_of_means(VALUES))
    assert rows.test_of_means(np.zeros((SIZE, 1))) == (0, 0, 1)


@pytest.mark.parametrize("scale", [1, 1000])
def test_a_survey_s_mean_has_the_standard_error_of_a_clustered_regression(scale):
    rows = Rows(size=SIZE, sampling=scale * WEIGHTS, survey=Units(CLUSTER, np.zeros(8, int)))
    model = sm.WLS(VALUES[:, 0], np.ones(SIZE), WEIGHTS)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": CLUSTER})
    close(rows.mean(VALUES[:, 0]), fit.params[0])
    close(rows.se_of_mean(VALUES[:, 0]), fit.bse[0])


def test_part_of_a_survey_keeps_its_design_and_clusters_are_renumbered():
    rows = Rows(size=SIZE, cluster=CLUSTER, survey=Units(CLUSTER, np.arange(8) // 4))
    part = rows.take(CLUSTER > 4)
    assert set(part.cluster) == {0, 1, 2}
    assert len(part.survey.stratum) == 8
    assert (part.size, part.count_units(), part.strata) == (9, 3, 1)


def test_a_subsample_is_weighted_up_to_the_population():
    chosen = CLUSTER > 2
    mean = Rows(size=SIZE).subsample(chosen, WEIGHTS).mean(VALUES[chosen])
    close(mean, np.average(VALUES[chosen], axis=0, weights=WEIGHTS[chosen]))
