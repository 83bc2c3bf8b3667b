import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2
from support import close, table

import mejax as mj

FRAME = table()
X = np.column_stack([np.ones(len(FRAME)), FRAME["w"], FRAME["z"]])
COUNTS = {"x": X, "y": FRAME["count"].to_numpy()}
LINEAR = {"y": FRAME["y"].to_numpy(), "w": FRAME["w"].to_numpy()}
both_backends = pytest.mark.parametrize("backend", ["native", "xla"])


def poisson(beta, row):
    return (row["y"] - jnp.exp(row["x"] @ beta)) * row["x"]


def corrected(beta, row, error_var):
    x = jnp.array([1.0, row["w"]])
    return (row["y"] - x @ beta) * x + jnp.array([0.0, error_var * beta[1]])


def moments(params, y):
    return {"mean": y - params["mean"], "var": (y - params["mean"]) ** 2 - params["var"]}


@both_backends
def test_poisson_matches_statsmodels(backend):
    expected = sm.Poisson(COUNTS["y"], X).fit(cov_type="HC0", disp=0, tol=1e-14)
    est = mj.estimate(poisson, jnp.zeros(3), COUNTS, backend=backend)
    assert est.converged and est.status == mj.Status.CONVERGED and est.backend == backend
    close(est.params, expected.params, 1e-10)
    close(est.cov, expected.cov_params(), 1e-9)
    close(mj.sandwich(poisson, est.params, COUNTS), expected.cov_params(), 1e-9)
    close(np.transpose(est.conf_int()), expected.conf_int())


@both_backends
def test_clusters_with_text_labels_match_statsmodels(backend):
    ids = np.random.default_rng(0).permutation(FRAME["id"])
    expected = sm.GLM(COUNTS["y"], X, sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": ids, "use_correction": False}, tol=1e-14
    )
    close(
        mj.estimate(
            poisson, np.zeros(3), COUNTS, cluster=[f"s{i}" for i in ids], backend=backend
        ).se,
        expected.bse,
    )


@both_backends
def test_weights_are_sampling_weights_or_copies(backend):
    weights = FRAME["weight"].to_numpy()
    copies = mj.estimate(
        poisson, np.zeros(3), jax.tree.map(lambda x: np.repeat(x, weights, 0), COUNTS)
    )
    close(
        mj.estimate(
            poisson, np.zeros(3), COUNTS, weights=weights, weight_type="frequency", backend=backend
        ).cov,
        copies.cov,
    )
    expected = sm.WLS(LINEAR["y"], X[:, :2], weights).fit(cov_type="HC0")
    close(
        mj.estimate(
            corrected, np.zeros(2), LINEAR, args=(0.0,), weights=weights, backend=backend
        ).se,
        expected.bse,
    )


@both_backends
def test_a_row_of_zero_weight_may_hold_nan(backend):
    y = np.array([1.0, np.nan, 2.0, 6.0])
    est = mj.estimate(lambda m, y: y - m, 0.0, y, weights=np.isfinite(y), backend=backend)
    close([est.params, est.nobs], [3, 3])


def test_a_stack_keeps_its_structure_and_has_the_textbook_covariance():
    y = FRAME["size"].to_numpy()
    est, d = mj.estimate(moments, {"mean": 0.0, "var": 1.0}, y), y - y.mean()
    close([est.params["mean"], est.params["var"]], [y.mean(), y.var()])
    close(est.cov, np.cov(d, d**2, bias=True) / len(y))
    close(est.transform(lambda p: jnp.sqrt(p["var"])).se, est.se["var"] / (2 * y.std()))
    influence = mj.influence(moments, est.params, y)
    close(influence["var"], d**2 - y.var(), atol=1e-10)


def test_an_asymmetric_jacobian_is_not_transposed():
    z = X[:, [0, 2]]
    data = {"y": LINEAR["y"], "x": X[:, :2], "z": z}
    bread = np.linalg.inv(z.T @ data["x"])
    scores = z * (data["y"] - data["x"] @ bread @ z.T @ data["y"])[:, None]
    for backend in ("native", "xla"):
        est = mj.estimate(
            lambda b, r: (r["y"] - r["x"] @ b) * r["z"], np.zeros(2), data, backend=backend
        )
        close(est.cov, bread @ scores.T @ scores @ bread.T)


def test_a_data_frame_with_text_columns_is_data():
    close(
        mj.estimate(corrected, [0, 0], FRAME, args=(0.25,)).params[1],
        np.cov(FRAME["w"], FRAME["y"], bias=True)[0, 1] / (FRAME["w"].var(ddof=0) - 0.25),
    )


def test_gradients_match_finite_differences():
    def summary(v, y, weights):
        est = mj.estimate(
            corrected, jnp.zeros(2), {"y": y, "w": LINEAR["w"]}, args=(v,), weights=weights
        )
        return est.params[1] + est.se[1]

    at = [0.25, LINEAR["y"], np.linspace(0.5, 2, len(X))]
    gradients = jax.grad(summary, (0, 1, 2))(*at)
    for i, gradient in enumerate(gradients):
        direction = np.cos(np.arange(np.size(at[i]))).reshape(np.shape(at[i]))
        ends = [summary(*at[:i], at[i] + h * direction, *at[i + 1 :]) for h in (1e-5, -1e-5)]
        close(np.sum(gradient * direction), (ends[0] - ends[1]) / 2e-5, 1e-6)


def test_second_derivatives_and_captured_tracers():
    cov, var = np.cov(LINEAR["w"], LINEAR["y"], bias=True)[0, ::-1]

    def slope(v):
        return mj.estimate(lambda b, r: corrected(b, r, v), jnp.zeros(2), LINEAR).params[1]

    close(jax.grad(jax.grad(slope))(0.25), 2 * cov / (var - 0.25) ** 3)
    close(jax.jit(jax.vmap(slope))(jnp.array([0.1, 0.2])), cov / (var - np.array([0.1, 0.2])))


@both_backends
def test_new_numbers_trace_nothing(backend):
    chex.clear_trace_counter()
    psi = chex.assert_max_traces(lambda b, r, v: corrected(b, r, v), n=1)
    a, b = (
        mj.estimate(
            psi,
            np.full(2, v),
            jax.tree.map(lambda x, v=v: x + v, LINEAR),
            args=(v,),
            backend=backend,
        )
        for v in (0.1, 0.2)
    )
    assert b.params[1] > a.params[1]


def test_a_changed_captured_value_is_not_stale():
    shift, scale = 0.0, np.ones(1)

    def psi(m, y):
        return y * scale[0] + shift - m

    y = np.array([1.0, 3.0])
    close(mj.estimate(psi, 0.0, y).params, 2)
    shift = 5.0
    close(mj.estimate(psi, 0.0, y).params, 7)
    scale[0] = 2
    close(mj.estimate(psi, 0.0, y).params, 9)


@settings(max_examples=25)
@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3))
def test_units_change_nothing(powers):
    scale, base = 10.0 ** np.array(powers), mj.estimate(poisson, np.zeros(3), COUNTS)
    est = mj.estimate(poisson, np.zeros(3), COUNTS | {"x": X * scale})
    assert est.steps == base.steps
    close(est.se * scale, base.se, 1e-9)


def test_step_halving_rescues_a_wild_step():
    y = np.array([9e5, 1.1e6])
    close(mj.estimate(lambda b, y: y - jnp.exp(b), 0.0, y).params, np.log(1e6))
    close(mj.estimate(lambda b, y: jnp.arctan(y - b), 50.0, np.array([1.0, 3.0])).params, 2)
    close(mj.estimate(lambda b, y: y - jnp.log(b), 100.0, np.array([-1.0, 1.0])).params, 1)


def test_an_exact_fit_converges():
    est = mj.estimate(
        corrected, np.zeros(2), {"w": LINEAR["w"], "y": 0.1 + 0.7 * LINEAR["w"]}, args=(0.0,)
    )
    close(est.params, [0.1, 0.7])


@both_backends
@pytest.mark.parametrize(
    ("change", "options", "status"),
    [
        ({}, {"max_steps": 1}, mj.Status.STEP_LIMIT),
        ({"x": X @ np.array([[1, 0, 0.1], [0, 1, 0.3], [0, 0, 0]])}, {}, mj.Status.SINGULAR),
        ({"x": np.where(X > 2, np.nan, X)}, {}, mj.Status.NON_FINITE),
    ],
)
def test_each_failure_has_its_status(backend, change, options, status):
    est = mj.estimate(poisson, np.zeros(3), COUNTS | change, backend=backend, **options)
    assert est.status == status and not est.converged and est.message.startswith(status.message)
    assert np.isnan(est.params).all() and np.isnan(est.se).all() and np.isfinite(est.last).all()


def test_no_root_and_a_root_at_infinity_never_converge():
    assert (
        mj.estimate(lambda b, y: b**2 + y, 0.7, np.array([1.0, 2.0])).status
        == mj.Status.NO_PROGRESS
    )
    for y in (X[:, 1] > 0, np.where(X[:, 2] > 1, 1, FRAME["event"])):
        data = {"x": np.column_stack([X[:, :2], X[:, 2] > 1]), "y": y * 1.0}
        assert not mj.estimate(
            lambda b, r: (r["y"] - jax.nn.sigmoid(r["x"] @ b)) * r["x"], np.zeros(3), data
        ).converged


def test_the_gradient_of_a_failed_fit_is_nan():
    assert np.isnan(
        jax.grad(
            lambda v: mj.estimate(lambda b, y, v: b**2 + y * v, 0.7, np.ones(2), args=(v,)).params
        )(1.0)
    )


def test_gmm_matches_the_two_step_closed_form():
    x = X[:, :2]
    y = LINEAR["y"] + 0.3 * FRAME["z"].to_numpy()
    z = np.column_stack([X[:, 0], FRAME["w2"], FRAME["w3"]])

    def closed(y, weight):
        return np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)

    def precision(beta):
        scores = z * (y - x @ beta)[:, None]
        return np.linalg.inv(scores.T @ scores)

    def fit(y):
        return mj.estimate(
            lambda b, r: (r["y"] - r["x"] @ b) * r["z"], np.zeros(2), {"x": x, "y": y, "z": z}
        )

    weight = precision(closed(y, np.eye(3)))
    beta, est = closed(y, weight), fit(y)
    g = z.T @ (y - x @ beta)
    close(est.params, beta)
    close(est.j_stat, g @ weight @ g)
    close(est.j_pvalue, chi2.sf(g @ weight @ g, 1))
    close(est.cov, np.linalg.inv(x.T @ z @ precision(beta) @ z.T @ x))
    close(jax.jvp(lambda y: fit(y).params, (y,), (y,))[1], beta, 1e-6)


@pytest.mark.parametrize(
    ("psi", "data", "options", "words"),
    [
        (lambda b, r: r["y"] - b[0], LINEAR, {}, "1 values.*2 parameters"),
        (lambda b, r: jnp.outer(b, b), LINEAR, {}, r"shape \(2, 2\)"),
        (lambda b, r: np.exp(b) - r["y"], LINEAR, {}, "NumPy"),
        (lambda b, r: np.array([r["y"] - b[0], b[1]]), LINEAR, {}, "NumPy"),
        (lambda b, r: b if r["y"] > 0 else -b, LINEAR, {}, "Python `if`"),
        (lambda b, r: b - r["q"], LINEAR, {}, "'q'"),
        (lambda b, r: b, {"a": np.ones(3), "b": np.ones(4)}, {}, "unequal lengths"),
        (lambda b, r: b, {"a": np.ones(0)}, {}, "no rows"),
        (lambda b, r: b, {"a": np.array(["x"])}, {}, "real numbers"),
        (lambda b, r: b, np.ones(3), {"weights": [1, -1, 1]}, "not negative"),
        (lambda b, r: b, np.ones(3), {"cluster": [1, np.nan, 2]}, "missing labels"),
        (lambda b, r: b, np.ones(3), {"args": 0.25}, "tuple"),
        (lambda b, r: jax.scipy.special.i0e(b) - r, np.ones(3), {"backend": "native"}, "bessel"),
    ],
)
def test_bad_input_says_what_is_wrong(psi, data, options, words):
    with pytest.raises(mj.InputError, match=words):
        mj.estimate(psi, np.zeros(2), data, **options)
