"""Threads, forks, devices and JAX's settings: no hang, no crash and no stale answer."""

import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, python

import mejax as mj

RNG = np.random.default_rng(0)
X = RNG.normal(size=200)
DATA = {"x": X, "y": 1 + 2 * X + RNG.normal(size=200)}

PRELUDE = """
import faulthandler, jax, jax.numpy as jnp, numpy as np, mejax as mj
from jax import lax
rng = np.random.default_rng(0)
x = rng.normal(size=200)
data = {"x": x, "y": 1 + 2 * x + rng.normal(size=200)}
def line(b, r):
    z = jnp.array([1.0, r["x"]])
    return (r["y"] - z @ b) * z
def series(rho):  # 1 + rho + rho^2 + ..., which ends for rho < 1
    add_term = lambda c: (c[0] * rho, c[1] + c[0])
    return lax.while_loop(lambda c: c[0] > 1e-12, add_term, (1.0, 0.0))[1]
def within(seconds):  # else show where each thread is, and exit
    faulthandler.dump_traceback_later(seconds, exit=True)
"""


def in_new_process(code, **env):
    python(PRELUDE + textwrap.dedent(code), env=env)


def line(b, r):
    z = jnp.array([1.0, r["x"]])
    return (r["y"] - z @ b) * z


def test_a_second_stage_may_read_the_result_of_a_jitted_first_stage():
    in_new_process("""
        rows = {k: np.resize(v, 100_000) for k, v in data.items()}
        first = jax.jit(lambda d: mj.estimate(line, np.zeros(2), d).params)
        first(rows).block_until_ready()
        for i in range(10):
            within(120)
            b = first({**rows, "y": rows["y"] + i})
            mj.estimate(lambda s, r: (r["y"] - b[0] - b[1] * r["x"]) ** 2 - s, 1.0, rows)
    """)


def test_tracing_does_not_run_psi_on_made_up_values_for_ever():
    in_new_process("""
        rows, psi = {"y": 2 + x / 10}, lambda t, r: r["y"] - series(t)
        assert mj.estimate(psi, 0.5, rows).converged
        within(120)
        jax.make_jaxpr(lambda d: mj.estimate(psi, 0.5, d).params)(rows)
    """)


@pytest.mark.skipif(sys.platform != "linux", reason="fork is the default only there")
def test_a_forked_worker_gets_past_its_hundredth_fit():
    in_new_process("""
        import multiprocessing
        def fits(count):
            return [np.asarray(mj.estimate(line, np.zeros(2), data).params) for _ in range(count)]
        fits(1)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.apply_async(fits, (90,)).get(120)
            pool.apply_async(fits, (30,)).get(120)
    """)


def test_32_bits_after_a_few_fits_in_64():
    for _ in range(8):
        expected = np.asarray(mj.estimate(line, np.zeros(2), DATA).params)
    with jax.enable_x64(False):
        np.testing.assert_allclose(mj.estimate(line, np.zeros(2), DATA).params, expected, 1e-3)


def test_a_jitted_fit_when_64_bits_are_only_a_context():
    in_new_process(
        """
        rows = {k: np.resize(v, 200_000) for k, v in data.items()}
        with jax.enable_x64(True):
            fit = jax.jit(lambda d: mj.estimate(line, np.zeros(2), d).params)
            for _ in range(3):
                np.testing.assert_allclose(fit(rows), np.polyfit(x, data["y"], 1)[::-1])
        """,
        JAX_ENABLE_X64="0",
    )


@pytest.mark.parametrize("way", ["shard_map", "make_mesh"])
def test_several_devices_with_jax_s_defaults(way):
    in_new_process(
        f"""
        from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
        rows, by_hand = np.arange(24.0).reshape(4, 6), {way == "shard_map"}
        mesh = Mesh(np.array(jax.devices()), ("b",)) if by_hand else jax.make_mesh((2,), ("b",))
        placed = jax.device_put(rows, NamedSharding(mesh, P("b")))
        for one in (jnp.mean, lambda own: mj.estimate(lambda t, r: r - t, 0.0, own).params):
            f = jax.vmap(one)
            if by_hand:
                f = jax.shard_map(f, mesh=mesh, in_specs=P("b"), out_specs=P("b"))
            with jax.set_mesh(mesh):
                np.testing.assert_allclose(jax.jit(f)(placed), rows.mean(1))
        """,
        JAX_NUM_CPU_DEVICES="2",
    )


def test_batches_on_two_threads_leave_blas_as_it_was():
    in_new_process("""
        from concurrent.futures import ThreadPoolExecutor
        import scipy.linalg, threadpoolctl
        threadpoolctl.threadpool_limits(2, "blas")
        counts = lambda: [x["num_threads"] for x in threadpoolctl.threadpool_info()]
        before, many = counts(), {k: np.resize(v, (600, 2000)) for k, v in data.items()}
        assert 2 in before
        mj.estimate_batch(line, np.zeros(2), many, workers=2)
        for _ in range(10):  # a race, which is mostly lost at the first try
            with ThreadPoolExecutor(2) as pool:
                fit = lambda _: mj.estimate_batch(line, np.zeros(2), many, workers=2)
                list(pool.map(fit, range(4)))
            assert counts() == before, (before, counts())
    """)


def test_a_jump_beside_a_loop_that_may_not_end_is_still_seen():
    in_new_process("""
        import pytest
        def psi(t, r):
            total = lax.cond(t[0] > -9, jax.jit(series), lambda _: 1.0, t[0])
            return jnp.array([r["y"] - total, (r["y"] > 4 * t[0]) - t[1]])
        within(120)
        with pytest.warns(mj.MejaxWarning, match="jumps.*equation 1"):
            jax.make_jaxpr(lambda d: mj.estimate(psi, np.full(2, 0.3), d).params)({"y": 2 + x / 10})
    """)


@pytest.mark.parametrize("way", ["shard_map", "make_mesh"])
def test_every_kind_of_fit_and_its_slope_on_several_devices(way):
    in_new_process(
        f"""
        from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
        by_hand = {way == "shard_map"}
        mesh = Mesh(np.array(jax.devices()), ("b",)) if by_hand else jax.make_mesh((2,), ("b",))
        many = {{k: v.reshape(4, 50) for k, v in data.items()}}
        cluster, weights = np.arange(50) // 5, 1.0 + np.arange(50) % 3
        def curve(b, r):
            z = jnp.array([1.0, r["x"]])
            return (r["y"] - z @ b - 0.1 * jax.nn.softplus(b[1] * r["x"])) * z
        def spare(b, r):
            return jnp.append(line(b, r), line(b, r)[1] * r["x"])
        def one(d):
            fit = lambda psi, d=d, **options: mj.estimate(psi, np.zeros(2), d, **options)
            slope = jax.grad(lambda y: fit(curve, d | {{"y": y}}).params[1])(d["y"]) @ d["y"]
            jackknife = fit(curve, cluster=cluster, weights=weights, cov_type="HC3")
            return jnp.concatenate([jackknife.se, fit(spare).params, slope[None]])
        expected = [one({{k: v[i] for k, v in many.items()}}) for i in range(4)]
        f = jax.vmap(one)
        if by_hand:
            f = jax.shard_map(f, mesh=mesh, in_specs=P("b"), out_specs=P("b"))
        placed = jax.device_put(many, NamedSharding(mesh, P("b")))
        with jax.set_mesh(mesh):
            np.testing.assert_allclose(jax.jit(f)(placed), expected, 1e-6)
        """,
        JAX_NUM_CPU_DEVICES="2",
    )


def test_a_setting_reaches_the_threads_of_a_study():
    def draw(key):
        a, b = jax.random.uniform(key, (2,))
        return {"x": a, "y": 2 * a + b}

    design = mj.designs.Custom(draw, [0.5, 2.0])
    slopes = []
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            study = mj.simulate(design, mj.Estimator(line, np.zeros(2)), 50, 2, workers=2)
            data = study.data(1)
        slopes.append(np.polyfit(data["x"], data["y"], 1)[0])
        close(study.params["estimator"][1, 1], slopes[-1])
    assert slopes[0] != slopes[1]


def test_arrays_on_a_mesh_that_was_never_entered():
    in_new_process(
        """
        from jax.sharding import NamedSharding, PartitionSpec as P
        rows = np.arange(24.0).reshape(4, 6)
        split = NamedSharding(jax.make_mesh((2,), ("b",)), P("b"))
        mean = lambda y: mj.estimate(lambda t, r: r["y"] * r["k"] - t, 0.0, dict(y=y, k=np.ones(6)))
        np.testing.assert_allclose(jax.jit(mean)(jax.device_put(rows[1], split)).params, 8.5)
        means = jax.jit(jax.vmap(mean))(jax.device_put(rows, split))
        np.testing.assert_allclose(means.params, rows.mean(1))
        """,
        JAX_NUM_CPU_DEVICES="2",
    )
