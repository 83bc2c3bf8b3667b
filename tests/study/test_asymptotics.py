import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ACM_CASES, acm_request, close, counts_design, gap, quadratic_design

import mejax as mj
from mejax import designs, laws, theory


@pytest.mark.parametrize("case", ACM_CASES.values(), ids=ACM_CASES)
def test_reference_cases(case):
    tolerance = 1e-6 if case["model"] == "poisson_general" else 1e-8
    for key in sorted(case["acm"].keys() - {"small_sigma"}):
        design, method, nuisance = acm_request(case, key)
        result = mj.acm(design, method, nuisance=nuisance)
        assert gap(result.cov, case["acm"][key]) < tolerance, key
        assert gap(result.limit, case["naive_limit"] if key == "naive" else design.beta) < tolerance
        if key in ("qs_estimated", "ss_estimated"):
            for found, name in (
                (result.G, "G"),
                (result.sigma_gamma, "Sigma_gamma"),
                (result.nuisance_term, "F"),
            ):
                assert gap(found, case["nuisance"][name]) < tolerance


def test_a_grid_takes_one_compilation_and_can_be_differentiated():
    chex.clear_trace_counter()
    variances = np.linspace(0.05, 0.6, 4)

    def variance(route):
        return lambda v: route(quadratic_design(v), "qs").cov[2, 2]

    auto = jax.jit(jax.vmap(jax.value_and_grad(chex.assert_max_traces(variance(mj.acm), n=1))))
    for grid in (variances, variances + 0.01):
        close(auto(grid), jax.vmap(jax.value_and_grad(variance(theory.acm)))(grid), 1e-7)


def corrected(beta, row, var):
    x = jnp.array([1.0, row["w"]])
    return (row["y"] - x @ beta) * x + jnp.array([0.0, var * beta[1]])


def draw(key):
    x, u, e = jax.random.normal(key, (3,))
    return {"y": 1 + 2 * (0.5 + x) + e, "w": 0.5 + x + 0.5**0.5 * u}


MINE = mj.Estimator(corrected, lambda data: jnp.array([data["y"].mean(), 0.0]), (0.5,))
LINEAR = designs.Polynomial([1, 2], laws.Normal(mean=0.5, var=1), laws.Normal(var=0.5), 1.0)
EXPECTED = np.array(ACM_CASES["linear"]["acm"]["cs"])


def test_a_user_s_estimator_by_quadrature_and_by_quasi_monte_carlo():
    assert gap(mj.acm(LINEAR, MINE).cov, EXPECTED) < 1e-8
    result = mj.acm(designs.Custom(draw, [1.0, 2.0]), MINE)
    assert result.rule == "quasi-Monte Carlo"
    assert gap(result.cov, EXPECTED) < 4 * result.error < 0.02
    close(result.limit, [1, 2], 1e-3)


def test_a_key_used_twice_gives_the_same_numbers_twice():
    design = designs.Custom(
        lambda key: jax.random.normal(key) + jax.random.normal(key, (2,))[0], 0.0
    )
    close(mj.acm(design, mj.Estimator(lambda m, y: y - m, 0.0)).cov, [[4]], 1e-3)


def test_a_score_that_is_not_linear_in_a_count():
    design = designs.Poisson([0.4, 0.0], laws.Normal(var=1), laws.Normal(var=0.1))
    zeros = mj.Estimator(
        lambda b, row: jnp.array([(row["y"] == 0) - b[0], row["w"][0] - b[1]]), np.zeros(2)
    )
    p = np.exp(-np.exp(0.4))
    close(mj.acm(design, zeros).cov[0, 0], p * (1 - p))


def test_many_dimensions_fall_back_with_their_error():
    design = designs.Poisson(
        np.full(8, 0.1), laws.Normal(var=np.ones(7)), laws.Normal(var=np.full(7, 0.2))
    )
    result = mj.acm(design, "cs")
    assert (
        result.rule == "quasi-Monte Carlo"
        and gap(result.cov, theory.acm(design, "cs").cov) < 5 * result.error < 0.1
    )


def test_heavy_tails_give_a_warning():
    with pytest.warns(mj.MejaxWarning, match="may not exist"):
        mj.acm(designs.Custom(jax.random.cauchy, 0.0), mj.Estimator(lambda m, y: y - m, 0.0))


def test_check_passes_a_right_formula_and_catches_a_wrong_sign():
    design = quadratic_design()
    assert mj.check(design, "qs").ok and mj.check(design, "qs").unbiased

    def wrong(design):
        return theory.polynomial.quasi_acm(design) - theory.polynomial.nuisance_term(design)

    result, cost = mj.check(design, "qs", wrong), abs(theory.polynomial.nuisance_term(design))
    assert not result and "DIFFERS" in str(result)
    assert cost[result.gaps["closed form"].where] == cost.max()
    naive = mj.check(design, "naive")
    assert naive.ok and not naive.unbiased


def test_check_compares_a_jacobian_and_a_simulation():
    def jacobian(sign):
        return lambda beta, row, var: (
            -jnp.array([[1, row["w"]], [row["w"], row["w"] ** 2 + sign * var]])
        )

    assert mj.check(LINEAR, MINE, jacobian=jacobian(-1)).ok
    assert mj.check(LINEAR, MINE, jacobian=jacobian(1)).gaps["jacobian"].where == (1, 1)
    assert mj.check(counts_design(), "cs", reps=1500, n=3000).gaps["simulation"].ok
    assert not mj.check(LINEAR, MINE, reps=3000, n=30).gaps["simulation"].ok


def test_quasi_random_rows_keep_their_types():
    def draw(key):
        first, second = jax.random.split(key)
        return {
            "is_high": jax.random.bernoulli(first, 0.25),
            "count": jax.random.poisson(second, 3.0, (2,), dtype="int32"),
        }

    def psi(theta, row):
        return jnp.array([~row["is_high"], row["count"].sum() % 2]) - theta

    odd = (1 - np.exp(-12)) / 2  # the chance that a Poisson count of mean 6 is odd
    result = mj.acm(designs.Custom(draw, [0.75, odd]), mj.Estimator(psi, [0.5, 0.5]))
    close(np.array(result.limit), [0.75, odd], 0, 4 * 0.5 / np.sqrt(2**17))
    close(np.diag(result.cov), [0.75 * 0.25, 0.25], 1e-3)
