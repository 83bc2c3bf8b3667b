import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ACM_CASES, acm_request, close, design_of, gap, quadratic_design

import mejax as mj
from mejax import designs, laws, theory
from mejax.theory import polynomial

seeds = given(st.integers(0, 10**6))


def random_design(seed, model):
    rng = np.random.default_rng(seed)
    if model == "poisson":
        a, b = rng.normal(size=(2, 2, 2))
        x = laws.Normal(mean=rng.normal(size=2), cov=0.3 * a @ a.T + 0.5 * np.eye(2))
        return designs.Poisson(
            rng.uniform(-0.4, 0.4, 3), x, laws.Normal(mean=rng.normal(size=2), cov=0.15 * b @ b.T)
        )
    x = laws.Normal(mean=rng.normal(), var=rng.uniform(0.5, 2))
    error = laws.Normal(mean=rng.normal(), var=rng.uniform(0.05, 0.6))
    return designs.Polynomial(rng.uniform(-1, 1, model + 1), x, error, rng.uniform(0.2, 2))


@pytest.mark.parametrize("case", ACM_CASES.values(), ids=ACM_CASES)
def test_reference_cases(case):
    general = case["model"] == "poisson_general"
    for key, expected in case["acm"].items():
        if key == "small_sigma":
            assert gap(polynomial.small_error_acm(design_of(case)), expected) < 1e-8
        elif key == "cs" or not general:
            design, method, nuisance = acm_request(case, key)
            assert gap(theory.acm(design, method, nuisance=nuisance).cov, expected) < 1e-8, key
    module = polynomial if case["model"] == "polynomial" else theory.poisson
    assert gap(jax.jit(module.naive_limit)(design_of(case)), case["naive_limit"]) < 1e-8
    if not general:
        result = theory.acm(design_of(case), "ss")
        for found, name in (
            (result.G, "G"),
            (result.sigma_gamma, "Sigma_gamma"),
            (result.nuisance_term, "F"),
        ):
            assert gap(found, case["nuisance"][name]) < 1e-8


@pytest.mark.parametrize("model", [1, 2, 3, "poisson"])
@settings(max_examples=5)
@seeds
def test_the_two_routes_agree_and_the_orderings_hold(model, seed):
    design, auto = random_design(seed, model), {}
    for method in design.methods[:1] + ("naive", "ss", "qs") + ("cpn",) * (model == "poisson"):
        auto[method], closed = mj.acm(design, method), theory.acm(design, method)
        assert (
            gap(auto[method].cov, closed.cov) < 1e-7
            and gap(auto[method].limit, closed.limit) < 1e-8
        ), method
    size = abs(auto["ss"].cov).max()
    close(auto["qs"].nuisance_term, auto["ss"].nuisance_term, atol=1e-7 * size)
    close(
        auto["qs"].G.T @ auto["qs"].sigma_gamma @ auto["qs"].G,
        auto["qs"].nuisance_term,
        atol=1e-7 * size,
    )
    assert mj.compare(auto["ss"], auto["qs"]).min() > -1e-8 * size
    assert mj.compare(auto["cs"], theory.acm(design, "ss", nuisance="known")).min() > -1e-8 * size
    for method in {1: ["cs", "qs"], "poisson": ["cpn"]}.get(model, []):
        assert gap(auto[method].cov, auto["ss"].cov) < 1e-7


@settings(max_examples=10)
@seeds
def test_both_forms_agree(seed):
    for acm in (polynomial.structural_acm, polynomial.corrected_acm):
        forms = [jax.jit(acm, static_argnums=1)(random_design(seed, 3), form) for form in (1, 2)]
        assert gap(*forms) < 1e-8


@settings(max_examples=10)
@given(st.floats(-2, 2), st.floats(-1, 1))
def test_identities_of_the_pseudo_powers(c, s):
    (d, d1, d2), mu = polynomial.derivative_matrices(5), polynomial.pseudo_powers(c, s, 5)
    by_c, by_s = jax.jacfwd(polynomial.pseudo_powers, (0, 1))(c, s, 5)
    close(
        [mu, by_c, by_s, c * by_c],
        [polynomial.pseudo_powers_closed(c, s, 5), d1 @ mu, d2 @ mu, (d - s * d1 @ d1) @ mu],
        atol=1e-10,
    )


def test_the_centred_quadratic_is_singular():
    design = quadratic_design(beta=(1, 0, 0.8), mean=0.0)
    values = mj.compare(theory.acm(design, "cs"), theory.acm(design, "ss"))
    assert abs(values[0]) < 1e-12 and values[-1] > 0.1


def test_the_approximation_has_an_error_of_second_order():
    errors = [
        abs(polynomial.small_error_acm(d) - theory.acm(d, "qs").cov).max()
        for d in map(quadratic_design, (2e-4, 1e-4))
    ]
    close(errors[0] / errors[1], 4, 0.02)


def test_a_missing_moment_and_a_missing_formula_are_named():
    design = designs.Poisson([0, 0.6], laws.Gumbel(), laws.Normal(var=0.1))
    for route in (theory.acm, mj.acm):
        with pytest.raises(mj.InputError, match="does not exist"):
            route(design, "cs")
    with pytest.raises(mj.InputError, match="normal laws only"):
        theory.acm(design, "naive")
