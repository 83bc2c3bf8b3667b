"""Habits of a notebook, awkward data and hard starts: each gets the right number or a message."""

import importlib
import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy.optimize import brentq

import mejax as mj

CENTRED = np.array([-1.0, 0.0, 1.0])


def root(psi, data=CENTRED, **options):
    return float(mj.estimate(psi, 0.0, data, **options).params)


def two_means():
    rng = np.random.default_rng(0)
    return {"y": rng.normal(10, 2, 200), "x": rng.normal(5, 1, 200)}


def ratio(t, r):
    return jnp.array([r["y"] - t[0], r["x"] - t[1], t[0] - t[1] * t[2]])


@pytest.mark.skipif(sys.platform != "linux", reason="the memory layout is Linux's")
def test_a_process_that_holds_gigabytes_does_not_abort():
    # One free page is left above a 3 GB array, so a kernel's sections land on both sides of it.
    program = """
import ctypes, mmap, numpy as np, jax.numpy as jnp, mejax as mj
x = np.arange(5.0)
mj.estimate(lambda t, r: r - t, 0.0, x)
big, pages = np.zeros(3 * 2**27), []
for size in (2**24, 2**20, 2**16, 2**12):
    while ctypes.addressof(ctypes.c_char.from_buffer(m := mmap.mmap(-1, size))) > big.ctypes.data:
        pages.append(m)
for i in range(6):
    pages.pop().close()
    fit = mj.estimate(lambda t, r: r - jnp.exp(t) + i + 0.5, 0.0, x)
    assert abs(fit.params - np.log(i + 2.5)) < 1e-7
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_changed_module_attribute_is_seen():
    config = types.ModuleType("config")
    psi = lambda t, r: r - t + config.shift
    for config.shift in (1.0, 5.0):
        assert root(psi) == pytest.approx(config.shift)


def test_a_frame_edited_in_place_is_seen():
    frame = pd.DataFrame({"shift": [0.0]})
    psi = lambda t, r: r - t + frame["shift"].mean()
    for frame["shift"] in (1.0, 5.0):
        assert root(psi) == pytest.approx(frame["shift"][0])


def test_a_changed_object_in_args_is_seen():
    class Settings:
        pass

    settings, psi = Settings(), lambda t, r, s: r - t + s.shift
    for settings.shift in (1.0, 5.0):
        assert root(psi, args=(settings,)) == pytest.approx(settings.shift)


def test_autoreload_is_seen():
    psi = lambda t, r: r - t + 1
    root(psi)
    psi.__code__ = (lambda t, r: r - t + 5).__code__
    assert root(psi) == pytest.approx(5)


def test_a_changed_draw_is_seen():
    config = types.ModuleType("config")
    design = mj.designs.Custom(lambda key: config.mean + jax.random.normal(key), truth=jnp.zeros(1))
    method = {"mean": mj.Estimator(lambda t, r: r - t, init=jnp.zeros(1))}
    for config.mean in (1.0, 5.0):
        assert mj.simulate(design, method, n=400, reps=20).params["mean"].mean() == pytest.approx(
            config.mean, abs=0.1
        )


def test_dask_workers_do_not_run_old_code(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    source = "import jax\ndef draw(key):\n    return {} + jax.random.normal(key)\n"
    (tmp_path / "own_design.py").write_text(source.format("1.0"))
    module = importlib.import_module("own_design")
    method = {"mean": mj.Estimator(lambda t, r: r - t, init=jnp.zeros(1))}
    with distributed.Client(
        host="127.0.0.1", n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as client:
        run = lambda: mj.simulate(
            mj.designs.Custom(module.draw, truth=jnp.zeros(1)),
            method,
            n=400,
            reps=20,
            client=client,
        )
        run()
        (tmp_path / "own_design.py").write_text(source.format("5.000"))
        importlib.reload(module)
        assert run().params["mean"].mean() == pytest.approx(5, abs=0.1)


def test_a_narrow_integer_column_does_not_overflow():
    age = np.arange(20, 80, dtype=np.int8)  # as Stata stores it
    assert root(lambda t, r: r**2 - t, age) == pytest.approx(np.mean(age.astype(float) ** 2))


def test_a_large_integer_keeps_its_last_digit():
    assert root(lambda t, r: r % 2 - t, 10**17 + np.arange(10)) == pytest.approx(0.5)


def test_a_masked_value_is_not_used():
    with pytest.raises(mj.InputError, match="masked"):
        root(lambda t, r: r - t, np.ma.masked_equal([1.0, 2, 3, -999], -999))


@pytest.mark.parametrize(
    "psi, size",
    [(ratio, 2), (lambda t, r: ratio(t, r).at[2].set(t[0] - t[3] * t[2]), 3)],
    ids=["short start", "typo"],
)
def test_an_index_past_the_end_is_refused(psi, size):
    with pytest.raises(mj.InputError, match=f"index {size} "):
        mj.estimate(psi, np.ones(size), two_means())


def test_a_step_function_of_the_parameters_is_not_silent():
    # The share above the mean. Autodiff misses the step's slope: 0.0153 against the right 0.0099.
    y = np.random.default_rng(0).exponential(size=1000)
    with pytest.warns(mj.MejaxWarning, match="jumps.*equation 1"):
        mj.estimate(lambda t, y: jnp.array([y - t[0], (y > t[0]) - t[1]]), np.zeros(2), y)


def test_a_vmapped_loop_in_a_draw_runs():
    draw = lambda key: (
        1.0 * jax.vmap(jax.random.poisson)(jax.random.split(key), jnp.array([2.0, 3.0]))
    )
    method = {"mean": mj.Estimator(lambda t, r: r - t, init=jnp.zeros(2))}
    study = mj.simulate(
        mj.designs.Custom(draw, truth=jnp.array([2.0, 3.0])), method, n=400, reps=20
    )
    assert study.params["mean"].mean(0) == pytest.approx([2, 3], abs=0.1)


def test_a_start_where_the_jacobian_is_singular_is_left():
    data = two_means()
    assert mj.estimate(ratio, np.zeros(3), data).params[2] == pytest.approx(
        data["y"].mean() / data["x"].mean()
    )


def test_tobit_converges_from_zeros():
    def log_likelihood(t, r):
        mean, sd = t[0] + r["x"] @ t[1:3], jnp.exp(t[3])
        return jnp.where(r["y"] > 0, norm.logpdf(r["y"], mean, sd), norm.logcdf(-mean / sd))

    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 2))
    data = {"x": x, "y": np.maximum(0, 0.5 + 2 * x[:, 0] - x[:, 1] + rng.normal(size=500))}
    est = mj.estimate(jax.grad(log_likelihood), np.zeros(4), data)
    assert est.params == pytest.approx([0.5298, 2.0473, -1.0728, 0.0218], abs=1e-3)


def test_gmm_ignores_nan_in_a_branch_not_taken():
    rng = np.random.default_rng(0)
    x, seen = rng.normal(size=200), rng.random(200) < 0.7
    data = {
        "seen": seen,
        "x": x,
        "z": x + rng.normal(size=200),
        "y": 1 + 2 * x + rng.normal(size=200),
    }
    psi = lambda t, r: jnp.where(
        r["seen"], (r["y"] - t[0] - t[1] * r["x"]) * jnp.array([1, r["x"], r["z"]]), 0
    )
    gaps = mj.estimate(psi, np.zeros(2), data | {"x": np.where(seen, x, np.nan)})
    assert gaps.params == pytest.approx(mj.estimate(psi, np.zeros(2), data).params)


def test_the_command_writes_any_name_to_a_legacy_console(tmp_path):
    pd.DataFrame({"λ": [1, 2, 3, 5], "y": [1, 3, 2, 6]}).to_csv(tmp_path / "a.csv", index=False)
    command = [sys.executable, "-m", "mejax", "fit", tmp_path / "a.csv", "y ~ λ"]
    assert (
        subprocess.run(
            command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
        ).returncode
        == 0
    )


def habits():
    """Ways for a function to read a number: pairs of a reader and a writer."""
    module, frame, array = types.ModuleType("m"), pd.DataFrame({"a": [0.0]}), np.zeros(3)
    nested, long, keyed, box = {"a": [{"b": 0.0}]}, [0.0] * 5000, {}, [0.0]

    class Plain:
        shared = 0.0
        value = property(lambda self: box[0])

    class Slotted:
        __slots__ = ("a",)

    def default(a=0.0):
        return a

    plain, slotted, jitted = Plain(), Slotted(), jax.jit(lambda: box[0] * jnp.ones(()))
    return [
        (lambda: module.a, lambda v: setattr(module, "a", v)),
        (lambda: Plain.shared, lambda v: setattr(Plain, "shared", v)),
        (lambda: plain.a, lambda v: setattr(plain, "a", v)),
        (lambda: plain.value, lambda v: box.__setitem__(0, v)),
        (lambda: slotted.a, lambda v: setattr(slotted, "a", v)),
        (lambda: frame["a"].sum(), lambda v: frame.__setitem__("a", v)),
        (lambda: jnp.asarray(array)[1], array.fill),
        (lambda: nested["a"][0]["b"], lambda v: nested["a"][0].update(b=v)),
        (lambda: long[4321], lambda v: long.__setitem__(4321, v)),
        (lambda: next(iter(keyed)), lambda v: (keyed.clear(), keyed.update({v: 1}))),
        (default, lambda v: setattr(default, "__defaults__", (v,))),
        (lambda: default.a, lambda v: setattr(default, "a", v)),
        (lambda: float(os.environ["MEJAX_TEST"]), lambda v: os.environ.update(MEJAX_TEST=str(v))),
        (jitted, lambda v: box.__setitem__(0, v)),
    ]


def by_estimate(read):
    psi = lambda t, r: r - t + read()
    return lambda: root(psi)


def by_batch(read):
    psi = lambda t, r: r - t + read()
    return lambda: mj.estimate_batch(psi, 0.0, np.stack([CENTRED] * 2)).params[1]


def by_draw(read):
    design = mj.designs.Custom(lambda key: read() + 1e-9 * jax.random.normal(key), 0.0)
    method = mj.Estimator(lambda t, r: r - t, 0.0)
    return lambda: mj.simulate(design, method, 5, 2).params["estimator"][0, 0]


def by_report(read):
    design = mj.designs.Custom(lambda key: 1e-9 * jax.random.normal(key), 0.0)
    method = mj.Estimator(lambda t, r: r - t, 0.0, report=lambda t: t + read())
    return lambda: mj.simulate(design, method, 5, 2).params["estimator"][0, 0]


def by_acm(read):
    design = mj.designs.Custom(lambda key: 1e-9 * jax.random.normal(key), 0.0)
    method = mj.Estimator(lambda t, r: r - t + read(), 0.0)
    return lambda: mj.acm(design, method).limit[0]


@settings(max_examples=45)
@given(
    st.integers(0, len(habits()) - 1),
    st.sampled_from([by_estimate, by_batch, by_draw, by_report, by_acm]),
    st.lists(st.sampled_from([1.0, 2.5, -4.0]), min_size=2, max_size=4),
)
def test_no_change_to_what_a_function_reads_goes_unseen(habit, way_in, values):
    read, write = habits()[habit]
    run = way_in(read)
    for value in values:
        write(value)
        assert run() == pytest.approx(value, abs=1e-6)


STEP = mj.Estimator(lambda t, y: jnp.array([y - t[0], (y > t[0]) - t[1]]), np.zeros(2))
WAITS = mj.designs.Custom(jax.random.exponential, np.array([1.0, np.exp(-1)]))


@pytest.mark.parametrize(
    "call",
    [
        lambda y: mj.estimate_batch(STEP.psi, STEP.init, y.reshape(2, -1)),
        lambda y: jax.jit(lambda y: mj.estimate(STEP.psi, STEP.init, y))(y),
        lambda y: mj.simulate(WAITS, STEP, 200, 5),
        lambda y: mj.simulate(WAITS, STEP, 200, 5, backend="xla"),
        lambda y: mj.acm(WAITS, STEP),
        lambda y: mj.check(WAITS, STEP),
    ],
)
def test_every_way_in_warns_of_a_jump(call):
    with pytest.warns(mj.MejaxWarning, match="jumps"):
        call(np.random.default_rng(0).exponential(size=600))


def test_a_continuous_function_with_a_branch_draws_no_warning():
    def huber(t, y, c):
        return jnp.where(abs(y - t) < c, y - t, c * jnp.sign(y - t))

    y = np.random.default_rng(0).standard_t(3, 500)
    expected = brentq(lambda t: np.clip(y - t, -1.345, 1.345).sum(), -1, 1)
    assert root(huber, y, args=(1.345,)) == pytest.approx(expected)
    assert jax.jit(lambda c: mj.estimate(huber, 0.0, y, args=(c,)).params)(1.345) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_two_stage_least_squares_converges_from_zeros_unless_unidentified(backend):
    rng = np.random.default_rng(1)
    z, u = rng.normal(size=(2, 400))
    x = 1 + z + u
    data = {"z": z, "x": x, "y": 30 * x + u + rng.normal(size=400)}

    def psi(t, r):
        fitted = t[0] + t[1] * r["z"]
        first, second = r["x"] - fitted, r["y"] - t[2] - t[3] * fitted
        return jnp.array([first, first * r["z"], second, second * fitted])

    slope = np.cov(z, data["y"])[0, 1] / np.cov(z, x)[0, 1]
    assert mj.estimate(psi, np.zeros(4), data, backend=backend).params[3] == pytest.approx(slope)
    assert not mj.estimate(psi, np.zeros(4), data | {"z": 0 * z}, backend=backend).converged


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_a_non_finite_failure_names_its_row_and_equation(backend):
    data = two_means()
    data["x"][[17, 90]] = np.nan
    assert "row 17, equation 1" in mj.estimate(ratio, np.ones(3), data, backend=backend).message
    both = jax.tree.map(lambda *x: np.stack(x), two_means(), data)
    message = mj.estimate_batch(ratio, np.ones(3), both, backend=backend).message
    assert "row 17 of data set 1, equation 1" in message


def test_a_custom_vjp_is_differentiated():
    cube = jax.custom_vjp(lambda t: t**3)
    cube.defvjp(lambda t: (t**3, t), lambda t, g: (3 * t**2 * g,))
    fit = mj.estimate(lambda t, r: r - cube(t), 1.0, CENTRED + 8)
    assert (fit.params, fit.se) == pytest.approx((2, 2**0.5 / 3 / 12))


@pytest.mark.parametrize(("column", "advice"), [("day", "dates"), ("name", "text")])
def test_a_column_that_is_not_numbers_is_explained_only_if_read(column, advice):
    frame = pd.DataFrame(
        {"y": CENTRED, "day": pd.date_range("2020", periods=3), "name": list("abc")}
    )
    assert root(lambda t, r: r["y"] + 1 - t, frame) == pytest.approx(1)
    with pytest.raises(mj.InputError, match=f"'{column}' holds {advice}"):
        root(lambda t, r: r[column] - t, frame)


def test_a_fault_in_the_compiler_or_its_switch_leaves_the_work_to_xla(monkeypatch):
    def study(scale):
        design = mj.designs.Custom(lambda key: scale * jax.random.normal(key), 0.0)
        return mj.simulate(design, mj.Estimator(lambda t, r: r / scale - t, 0.0), 50, 4)

    native = study(1.0)
    monkeypatch.setenv("MEJAX_NATIVE", "0")
    off = study(1.0)
    monkeypatch.delenv("MEJAX_NATIVE")
    monkeypatch.setattr("mejax.compiler.machine.load", lambda *_, **__: 1 / 0)
    broken = study(1.2345)
    assert [s.backend for s in (native, off, broken)] == ["native", "xla", "xla"]
    for other in (off, broken):
        assert other.params["estimator"] == pytest.approx(native.params["estimator"])


@pytest.mark.parametrize("mean", [3.0, 40.0, 5000.0, 1e6])
def test_poisson_draws_are_those_of_jax(mean):
    design = mj.designs.Custom(lambda key: jax.random.poisson(key, mean), mean)
    study = mj.simulate(design, mj.Estimator(lambda t, r: r - t, 0.0), 20_000, 5)
    expected = [study.data(i).sum() / 20_000 for i in range(5)]
    assert study.backend == "native"
    assert study.params["estimator"][:, 0] == pytest.approx(np.array(expected), rel=1e-13)


def test_the_back_end_says_when_the_draws_ran_on_xla():
    design = mj.designs.Custom(lambda key: jnp.fft.fft(jax.random.normal(key, (4,))).real[0], 0.0)
    method = mj.Estimator(lambda t, r: r - t, 0.0)
    assert mj.simulate(design, method, 20, 4).backend == "native+xla"
    with pytest.warns(mj.MejaxWarning, match="draw has no native") as caught:
        mj.simulate(design, method, 2000, 1000)
    assert len(caught) == 1
