"""How much do clinics differ? A random-intercept logistic model, by Gauss-Hermite quadrature.

Each row of the data is a whole clinic, so the rows are independent. For clinics of unequal sizes,
the arrays are padded, and `is_patient` marks the places that are in use.
"""

import jax
import jax.numpy as jnp
import numpy as np

import mejax as mj

CLINICS = 800
MOST_PATIENTS = 6
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)

rng = np.random.default_rng(0)
dose = rng.normal(size=(CLINICS, MOST_PATIENTS))
log_odds = -0.5 + 0.8 * dose + rng.normal(size=(CLINICS, 1))
data = {
    "dose": dose,
    "cured": log_odds + rng.logistic(size=dose.shape) > 0,
    "is_patient": np.arange(MOST_PATIENTS) < rng.integers(3, MOST_PATIENTS + 1, (CLINICS, 1)),
}


def loglik(theta: dict[str, jax.Array], clinic: dict[str, jax.Array]) -> jax.Array:
    intercepts = theta["intercept"] + jnp.exp(theta["log_sd"]) * NODES
    eta = intercepts[:, None] + theta["slope"] * clinic["dose"]
    of_patient = clinic["cured"] * eta - jax.nn.softplus(eta)
    given_node = (of_patient * clinic["is_patient"]).sum(axis=1)
    return jax.nn.logsumexp(given_node + np.log(WEIGHTS / WEIGHTS.sum()))


zeros = {"intercept": 0.0, "slope": 0.0, "log_sd": 0.0}
fit = mj.estimate(mj.likelihood(loglik), zeros, data, cov_type="model")
print(f"The fit {fit.message}, with a log-likelihood of {fit.loglik:.1f}.")
print(fit.table().round(3))
sd = fit.transform(lambda theta: jnp.exp(theta["log_sd"]))
print(f"Among clinics the standard deviation is {sd.params:.2f} ± {sd.se:.2f}; in truth it is 1.")
