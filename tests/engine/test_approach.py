"""Approaching a root in 32 bits changes nothing but the time."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import mejax as mj
from mejax.engine import approach
from mejax.engine.backends import host_loop, host_steps

FITS = 64


def design_row(row):
    return jnp.append(1.0, row["x"])


def poisson(beta, row):
    return (row["y"] - jnp.exp(design_row(row) @ beta)) * design_row(row)


def logistic(beta, row):
    return ((row["y"] > 1) - jax.nn.sigmoid(design_row(row) @ beta)) * design_row(row)


def cauchy(beta, row):
    """It has several roots, and Newton often overshoots."""
    residual = row["y"] - design_row(row) @ beta
    return residual / (1 + residual**2) * design_row(row)


def log_scale(beta, row):
    """Its last equation reads no data."""
    residual = jnp.log1p(row["y"]) - jnp.log(1 + jnp.exp(beta[0] + beta[1] * row["x"][0]))
    return jnp.array([residual, residual * row["x"][0], beta[2] - jnp.tanh(beta[1])])


def counts(seed, rows, scale=1.0, shift=0.0, gap=1.0, tail=30.0):
    """The second covariate is the first plus `gap` times noise, and is then scaled and shifted."""
    rng = np.random.default_rng(seed)
    x = rng.standard_t(tail, (FITS, rows, 2))
    x[..., 1] = x[..., 0] + gap * x[..., 1]
    y = rng.poisson(np.exp(0.3 + 0.3 * np.tanh(x).sum(-1)))
    x[..., 1] = scale * (x[..., 1] + shift)
    return {"x": x, "y": y * 1.0}


def fitted(psi, data, approaches, **options):
    """Return the estimates, and the share of them for which the approach was used to the end."""
    used = []
    host_steps.expect(3, 10**6, approaches)  # so that both are rounded by the same step

    def is_unconfirmed(path, *newton, judge=approach.is_unconfirmed):
        used.append((path.status == approach.ARRIVED) & ~judge(path, *newton))
        return judge(path, *newton)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(approach, "is_worthwhile", lambda *_: approaches)
        patch.setattr(approach, "is_unconfirmed", is_unconfirmed)
        estimate = mj.estimate_batch(psi, np.zeros(3), data, workers=1, **options)
    return estimate, used[0].mean() if used else 0.0


def require_the_same(rough, exact):
    np.testing.assert_array_equal(rough.status, exact.status)
    converged = np.asarray(exact.converged)
    se = np.asarray(exact.se)[converged]
    for field in ("params", "se"):
        change = np.asarray(getattr(rough, field) - getattr(exact, field))[converged]
        assert (abs(change) <= 1e-6 * se).all()


@settings(max_examples=40)
@given(
    psi=st.sampled_from([poisson, logistic, cauchy, log_scale]),
    seed=st.integers(0, 1000),
    rows=st.sampled_from([9, 33, 200, 1100]),
    scale=st.sampled_from([1.0, 1.0, 1e-30, 1e-9, 1e6, 1e25, 1e60]),
    shift=st.sampled_from([0.0, 0.0, 30.0, 1e4, 1e8]),
    gap=st.sampled_from([1.0, 1.0, 0.05, 1e-3, 1e-5, 0.0]),
    tail=st.sampled_from([30.0, 3.0, 1.0]),
    max_steps=st.sampled_from([100, 100, 100, 3, 5, 11]),
)
@example(psi=cauchy, seed=52, rows=1100, scale=1e6, tail=1.0, max_steps=100, shift=0.0, gap=1.0)
@example(psi=logistic, seed=255, rows=1100, scale=1.0, tail=1.0, max_steps=100, shift=0.0, gap=0.05)
@example(psi=poisson, seed=0, rows=9, scale=1e-30, tail=30.0, max_steps=100, shift=0.0, gap=1e-5)
def test_no_status_changes_and_no_result_moves(psi, max_steps, **shape):
    data = counts(**shape)
    rough, _ = fitted(psi, data, True, max_steps=max_steps)
    exact, _ = fitted(psi, data, False, max_steps=max_steps)
    require_the_same(rough, exact)


@pytest.mark.parametrize("psi", [poisson, logistic, log_scale])
def test_ordinary_data_are_approached(psi):
    _, share = fitted(psi, counts(0, 500), True)
    assert share > 0.8


@pytest.mark.parametrize("weight_type", ["sampling", "frequency"])
def test_rows_of_zero_weight_may_hold_anything(weight_type):
    data = counts(1, 301)
    weights = np.random.default_rng(1).integers(0, 3, data["y"].shape) * 1.0
    data["x"][weights == 0] = np.nan
    rough, share = fitted(logistic, data, True, weights=weights, weight_type=weight_type)
    exact, _ = fitted(logistic, data, False, weights=weights, weight_type=weight_type)
    assert share > 0.9
    require_the_same(rough, exact)


def test_a_root_that_only_32_bits_see_is_not_kept():
    """Rounding loses the whole of `shifted`, and so leads to the other root of a quadratic."""

    def psi(beta, row):
        shifted = (row["y"] + 1e12) - 1e12
        error = beta[0] - 0.1 + 3 * shifted - 2.0
        return jnp.array([error**2 - 4 + row["x"][0] / 10, *(beta[1:] - row["x"])])

    data = counts(2, 200)
    data["y"] = np.ones_like(data["y"]) + 0.1
    rough, share = fitted(psi, data, True)
    exact, _ = fitted(psi, data, False)
    assert share == 0
    np.testing.assert_allclose(exact.params[:, 0], 0.8, atol=0.02)
    np.testing.assert_array_equal(rough.params, exact.params)


def test_an_overshoot_does_not_lead_to_another_root():
    """A corrected score has false roots, and one row that explodes makes any step look short."""

    def corrected(beta, row):
        x = jnp.array([1.0, row["w"]])
        rate = jnp.exp(x @ beta[:2] - beta[1] ** 2 / 2)
        return jnp.append(row["y"] * x - rate * (x - jnp.array([0.0, beta[1]])), beta[2] - x[1])

    rng = np.random.default_rng(0)
    x, error = rng.normal(size=(2, 512, 1000))
    data = {"w": x + error, "y": rng.poisson(np.exp(0.2 + x)) * 1.0}
    require_the_same(fitted(corrected, data, True)[0], fitted(corrected, data, False)[0])


def test_a_loose_tolerance_keeps_its_own_answer():
    rough, _ = fitted(poisson, counts(3, 200), True, tol=1e-2)
    exact, _ = fitted(poisson, counts(3, 200), False, tol=1e-2)
    np.testing.assert_array_equal(rough.se, exact.se)


def test_a_wide_model_is_approached_with_numpy_steps():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(8, 400, 19))
    data = {"x": x, "y": rng.poisson(1.5, (8, 400)) * 1.0}
    estimates = []
    for approaches in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(approach, "is_worthwhile", lambda *_, answer=approaches: answer)
            estimates.append(mj.estimate_batch(logistic, np.zeros(20), data))
    assert not np.array_equal(estimates[0].se, estimates[1].se)
    require_the_same(*estimates)


def test_a_long_job_under_jit_gives_the_answers_of_xla():
    data = jax.tree.map(lambda leaf: np.tile(leaf, (40,) + (1,) * (leaf.ndim - 1)), counts(5, 1000))
    assert approach.is_worthwhile(*data["y"].shape, 3)
    rough = jax.jit(jax.vmap(lambda rows: mj.estimate(poisson, np.zeros(3), rows)))(data)
    exact = mj.estimate_batch(poisson, np.zeros(3), counts(5, 1000), backend="xla")
    require_the_same(jax.tree.map(lambda leaf: leaf[-FITS:], rough), exact)


def test_a_loop_that_comes_back_to_python_at_every_turn_ends_the_same(monkeypatch):
    whole, _ = fitted(poisson, counts(6, 200), True)
    monkeypatch.setattr("mejax.compiler.repeat.FIRST_ROWS", 0)
    in_parts, _ = fitted(poisson, counts(6, 200), True)
    np.testing.assert_array_equal(in_parts.cov, whole.cov)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="it signals one thread")
def test_an_interrupt_ends_the_tasks_that_are_running(monkeypatch):
    """Each thread's loop is held until the interrupt has reached it."""
    interrupt = (threading.main_thread().ident, signal.SIGINT)
    arrivals = threading.Barrier(2, threading.Timer(0.2, signal.pthread_kill, interrupt).start)
    stopped = []

    def wait_to_be_stopped(check=host_loop.stop_if_abandoned):
        arrivals.wait(30)
        try:
            for _ in range(3000):
                check()
                threading.Event().wait(0.01)
        except Exception:
            stopped.append(True)
            raise

    monkeypatch.setattr(host_loop, "stop_if_abandoned", wait_to_be_stopped)
    # A process that was started in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.siginterrupt(signal.SIGINT, False)  # as Polars has it
    try:
        with pytest.raises(KeyboardInterrupt):
            mj.estimate_batch(poisson, np.zeros(3), counts(7, 4096), workers=2)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert stopped == [True, True]
