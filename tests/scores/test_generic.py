import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, counts_design, gap, table

import mejax as mj
from mejax import designs, laws
from mejax.scores.simex import noise_rule

FRAME = table()


def cubic(beta, row):
    x = jnp.stack([row["w"] ** r for r in range(4)])
    return (row["y"] - x @ beta) * x


def poisson(beta, row):
    x = jnp.array([1.0, row["w"], row["z"]])
    return (row["count"] - jnp.exp(x @ beta)) * x


def test_corrected_reproduces_the_polynomial_score():
    est = mj.estimate(mj.corrected(cubic, var=0.1), np.zeros(4), FRAME)
    fit = mj.fit("y ~ me(w, var=0.1, degree=3)", FRAME)
    close([est.params, est.se], [fit.params, fit.bse], 1e-8)


def test_corrected_reproduces_the_poisson_score_with_correlated_errors():
    cov = [[0.2, 0.05], [0.05, 0.1]]
    est = mj.estimate(mj.corrected(poisson, ["w", "z"], cov=cov), np.zeros(3), FRAME)
    fit = mj.fit("count ~ me(w) + me(z)", FRAME, family="poisson", error_cov=cov)
    close([est.params, est.se], [fit.params, fit.bse], 1e-8)


def test_corrected_takes_a_variance_from_the_row():
    psi = mj.corrected(poisson, sd=lambda beta, row: row["years"] / 4)
    close(
        mj.estimate(psi, np.zeros(3), FRAME).params,
        mj.fit("count ~ me(w, sd=years / 4) + z", FRAME, family="poisson").params,
        1e-8,
    )


@pytest.mark.parametrize(
    "rough",
    [abs, jnp.real, jnp.sign, lambda w: jnp.maximum(w, 0), lambda w: jnp.where(w > 0, w, 0)],
)
def test_corrected_refuses_a_score_that_is_not_smooth(rough):
    with pytest.raises(mj.InputError, match="not smooth"):
        mj.estimate(mj.corrected(lambda b, row: rough(row["w"]) - b, var=0.1), 0.0, FRAME)


def test_the_quasi_score_beats_other_weights_and_ignores_its_nuisance():
    design = designs.GLM(
        [0.2, 0.5],
        laws.Uniform(low=-2, high=2),
        family="inverse_gaussian",
        link="log",
        dispersion=0.1,
    )

    def mean(beta, row, *_):
        return jnp.exp(beta[0] + beta[1] * row["z"][0])

    def acm(variance):
        psi = mj.optimal_score(mean, lambda beta, row: variance(mean(beta, row)))
        return mj.acm(design, mj.Estimator(psi, np.array([0.1, 0.4])))

    best = acm(lambda mu: mu**3)
    assert gap(best.cov, mj.acm(design, "naive").cov) < 0.02
    assert gap(best.information, best.bread.T @ np.linalg.inv(best.meat) @ best.bread) < 1e-9
    for other in (lambda mu: mu**0, lambda mu: mu**2):
        assert mj.compare(acm(other), best).min() > 0


def test_estimating_the_dispersion_costs_nothing():
    score = mj.optimal_score(
        lambda b, row, _: jnp.exp(b[0] + b[1] * row["w"][0]),
        lambda b, row, phi: phi + row["w"][0] ** 2,
    )

    def psi(params, row):
        residual = row["y"] - jnp.exp(params["beta"][0] + params["beta"][1] * row["w"][0])
        return {
            "beta": score(params["beta"], row, params["phi"]),
            "phi": residual**2 - params["phi"],
        }

    result = mj.acm(counts_design(), mj.Estimator(psi, {"beta": np.array([0.3, 0.4]), "phi": 2.0}))
    assert abs(result.G).max() < 1e-8 and abs(result.nuisance_term).max() < 1e-8


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 6])
def test_the_simex_rule_has_normal_moments(dim):
    z, weights = noise_rule(dim)
    close(
        [weights.sum(), weights @ z[:, 0] ** 4, weights @ (z[:, 0] * z[:, -1]) ** 2],
        [1, 3, 3 if dim == 1 else 1],
    )
    close(z.T * weights @ z, np.eye(dim), atol=1e-12)


def test_the_corrected_score_is_unbiased_for_skewed_errors():
    design = designs.Polynomial(
        [1, -0.5, 0.8, 0.2], laws.Uniform(low=-2, high=2), laws.Gamma(shape=2, scale=0.3)
    )
    close(mj.acm(design, "cs").limit, design.beta, 1e-7)
    t = jax.vmap(lambda u: mj.theory.polynomial.pseudo_powers_for(1.5 + u, design.error, 4))
    points, weights = design.error.nodes()
    close(weights @ t(points), 1.5 ** np.arange(5))
