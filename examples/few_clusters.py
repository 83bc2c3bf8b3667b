"""Which test keeps its size in a cluster-randomised trial with few clusters?

Data: 240 people in 6, 12 or 24 equal clusters, half of which are treated. The outcome is normal,
with variance 1 and an intraclass correlation of 0.05.
Estimand: the difference in means, which is 0 or 0.5.
Methods: least squares that ignores the clusters, with the cluster sandwich, and with Mancl and
DeRouen's correction of it; and a t test on the clusters' means, which is a plain Python function.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mejax as mj


def sample(key: jax.Array, n: int, clusters: int, effect: float) -> dict:
    cluster = jnp.arange(n) % clusters
    treated = cluster % 2
    shared, own = jax.random.normal(key, (2, n))
    y = effect * treated + 0.05**0.5 * shared[cluster] + 0.95**0.5 * own
    return {"cluster": cluster, "treated": treated, "y": y}


def t_test_of_means(data: dict) -> dict:
    means = np.bincount(data["cluster"], data["y"]) / np.bincount(data["cluster"])
    control, treated = means[::2], means[1::2]
    estimate = treated.mean() - control.mean()
    se = np.sqrt((treated.var(ddof=1) + control.var(ddof=1)) / len(treated))
    margin = stats.t.ppf(0.975, len(means) - 2) * se
    return {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}


def design(effect: float, clusters: int) -> mj.designs.Design:
    return mj.designs.Custom(sample=sample, truth={"treated": effect}, args=(clusters, effect))


methods = {
    "ignored": mj.FormulaEstimator("y ~ treated"),
    "sandwich": mj.FormulaEstimator("y ~ treated", cluster="cluster"),
    "corrected": mj.FormulaEstimator("y ~ treated", cluster="cluster", cov_type="mancl_derouen"),
    "t test": t_test_of_means,
}
warnings.filterwarnings("ignore", r"With \d+ clusters")  # which is the point of this study
grid = mj.designs.grid(design, effect=[0, 0.5], clusters=[6, 12, 24])
summary = mj.simulate(grid, methods, n=240, reps=1000).summary(asymptotic=False)
print("How often each rejects at 5%, with a Monte Carlo error of at most 0.016:")
print(summary.pivot_table("rejection", ["effect", "clusters"], "method", sort=False))
