"""Long loops and wide axes: their code is written once, and their sums are XLA's."""

from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from support import close

import mejax as mj
from mejax.compiler import RowMap, graph, machine, outlining, pieces, tangents, whole
from mejax.engine import Batch, BatchRunner
from mejax.tracing import Aval
from mejax.tracing.cache import Recent


def native_sums(psi, theta, rows, weights=None):
    backend = BatchRunner(Batch.single(rows, weights)).backend_for(psi, theta[None], ())
    assert backend.name == "native", backend.fallback
    return [part[0] for part in backend.sums(theta[None])]


def assert_sums_are_jax_s(psi, theta, rows, weights=None):
    def at_row(row):
        return psi(theta, row), jax.jacfwd(psi)(theta, row)

    shares = np.ones(len(rows)) if weights is None else weights
    values, jacobians = jax.jit(jax.vmap(at_row))(rows[shares != 0])
    shares = shares[shares != 0]
    values = np.asarray(values) * shares[:, None]
    expected = [values.sum(0), np.tensordot(shares, jacobians, 1), values.T @ values]
    for ours, theirs in zip(native_sums(psi, theta, rows, weights), expected, strict=True):
        close(ours, theirs, 1e-9, 1e-11 * (1 + np.abs(theirs).max()))


def watch_sources(patch):
    """Return a mock that sees the source of each kernel, none of which is then remembered."""
    patch.setattr("mejax.tracing.cache._traces", Recent())
    patch.setattr("mejax.tracing.programs._programs", Recent())
    load = Mock(wraps=machine.load)
    patch.setattr(machine, "load", load)
    return load


def random_intercept(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)

    def log_likelihood(theta, row):
        eta = (theta[0] + theta[1] * row[:4, None]) + theta[2] * nodes
        given_node = ((row[4:8, None] > 0) * eta - jnp.logaddexp(0, eta)).sum(axis=0)
        return jax.scipy.special.logsumexp(given_node, b=weights)

    return jax.grad(log_likelihood)


def filtered_series(count):
    def log_likelihood(theta, row):
        def step(level, y):
            return theta[0] * level + theta[1] * y, -((y - level) ** 2) * theta[2]

        return lax.scan(step, 0.0, row[:count])[1].sum()

    return jax.grad(log_likelihood)


def growth_curve(count):
    def psi(theta, row):
        def step(_, size):
            return size + theta[0] * size * (1 - theta[1] * size) * row[0] / count

        return (row[1] - lax.fori_loop(0, count, step, theta[2])) * row[:3]

    return psi


THETA = np.array([0.4, 0.3, 0.8])
ROWS = np.random.default_rng(0).normal(size=(21, 400))


@pytest.mark.parametrize(
    ("model", "count", "products_in_each"),
    [
        (random_intercept, 40, 100),  # four rows, each with an exp and a log of 13 terms or so
        (filtered_series, 400, 10),
        (growth_curve, 600, 5),
    ],
)
def test_the_code_has_fewer_products_than_the_nodes_or_steps_would_take_alone(
    model, count, products_in_each, monkeypatch
):
    load = watch_sources(monkeypatch)
    assert_sums_are_jax_s(model(count), THETA, ROWS)
    assert load.call_args.args[0].count("fmul") < count * products_in_each


def halved_until_small(v):
    fixed = lax.stop_gradient(v)
    return v * lax.while_loop(lambda u: abs(u).max() > 0.3, lambda u: u / 2 + 0.1 * fixed**0, fixed)


TABLE = np.linspace(-1.0, 1.0, 40)
MATRIX = np.random.default_rng(1).normal(size=(7, 7)) / 3
# Each takes a vector of 7, the parameters and a row. Between them they pass every type of value
# through the stack, and put each operation that stays in the kernel between two pieces.
LAYERS = [
    lambda v, t, x: jnp.tanh(MATRIX @ v),
    lambda v, t, x: jnp.logaddexp(v, x[:7] * t[0]),
    lambda v, t, x: jnp.where(v > x[7:14], v * t[1], jnp.sin(v)),
    lambda v, t, x: v * jnp.exp(t[2] * TABLE[:7]).cumsum() / 7,
    lambda v, t, x: v + jnp.asarray(TABLE)[(abs(x[:7]) * 9).astype("int32") + np.arange(7) % 5],
    lambda v, t, x: v * (x[:7].astype("float32") + np.arange(7, dtype="float32")) / 4,
    lambda v, t, x: (1 + v * v) ** (t[0] / 2),
    lambda v, t, x: lax.scan(lambda c, u: (jnp.tanh(c * t[1] + u), c), t[0], v)[1],
    lambda v, t, x: jnp.where((x[:7] > 0) ^ (np.arange(7) % 3 == 0), v, x.sum() / 20),
    lambda v, t, x: halved_until_small(v),
    lambda v, t, x: jax.nn.softmax(v) + v[::-1],
]


@settings(max_examples=10)
@given(
    layers=st.lists(st.sampled_from(LAYERS), min_size=2, max_size=5),
    longest=st.sampled_from([3, 11, 90]),
    seed=st.integers(0, 999),
)
def test_random_functions_have_the_same_sums_however_they_are_cut(layers, longest, seed):
    def psi(theta, row):
        v = theta[0] + theta[1] * row[:7] + theta[2] * row[13:]
        for layer in layers:
            v = layer(v, theta, row)
        return v[:3] * v[3:6] + v[6]

    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(19, 20))
    weights = rng.uniform(0.5, 2.0, 19)
    rows[5] = np.inf  # a loop would never end for it
    weights[5] = 0.0
    with pytest.MonkeyPatch.context() as patch:
        load = watch_sources(patch)
        for name in ("LONG", "_VERY_LONG", "_MANY_HOISTED"):
            patch.setattr(outlining, name, 1)
        patch.setattr(pieces, "SHORTEST", 2)
        patch.setattr(pieces, "LONGEST", longest)
        patch.setattr(whole, "_MANY", 0)
        patch.setattr(tangents, "_LONG", 0)
        assert_sums_are_jax_s(psi, rng.normal(size=3), rows, weights)
    assert "call void @piece" in load.call_args.args[0]


def test_a_wide_draw_is_jax_s_own(monkeypatch):
    def draw(number):
        key = jax.random.fold_in(jax.random.key(7), number)
        return jnp.concatenate([jax.random.normal(key, (24,)), jax.random.uniform(key, (24,))])

    load = watch_sources(monkeypatch)
    ours = RowMap(draw, [], [], numbered=True)([], 1, 500)[0].T
    assert "call void @piece" in load.call_args.args[0]
    close(ours, jax.vmap(draw)(np.arange(500, dtype=np.uint32)), 1e-11)


def test_a_scan_that_cannot_fit_is_refused_after_a_few_steps(monkeypatch):
    def running_means(x):
        return lax.scan(lambda c, _: (c * x + 1.0, c), x, length=70_000)[1][-1] * x

    made = Mock(wraps=graph.Node.__init__)
    monkeypatch.setattr(graph.Node, "__init__", lambda *args: made(*args))
    with pytest.raises(graph.Unsupported, match="more than"):
        RowMap(lambda x: running_means(jnp.stack([x, -x])), [Aval((), float)], [True])
    assert made.call_count < 1000


def test_a_likelihood_by_quadrature_has_the_same_root_under_jit_and_in_a_batch():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(2, 300, 4))
    latent = 0.4 + x + 1.5 * rng.normal(size=(2, 300, 1)) + rng.logistic(size=x.shape)
    rows = np.concatenate([x, latent], axis=2)
    psi = random_intercept(16)
    fits = mj.estimate_batch(psi, THETA, rows, cov_type="HC3")
    assert fits.backend == "native"
    score = jax.jit(jax.vmap(psi, (None, 0)))(fits.params[1], rows[1]).mean(axis=0)
    close(score, 0.0, 0, 1e-8)
    close(jax.jit(lambda data: mj.estimate(psi, THETA, data).params)(rows[1]), fits.params[1])
