"""The native solver under jit, vmap, scan and grad, against pure XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, counts_design, python

import mejax as mj

LINKS = [
    jnp.exp,
    jax.nn.softplus,
    lambda v: v + jnp.tanh(v),
    lambda v: (2 + jax.nn.sigmoid(v)) ** 1.5 * v,
]


def slope_and_error(link, backend):
    def psi(beta, row, shift):
        x = jnp.array([1.0, row["x"]])
        return (row["y"] - link(x @ beta + shift * row["x"] ** 2)) * x

    def one(shift, data):
        fit = mj.estimate(psi, jnp.zeros(2), data, args=(shift,), backend=backend)
        assert fit.backend == backend
        return fit.params[1] + fit.se[1]

    return one


def batch(seed):
    x, noise = np.random.default_rng(seed).normal(size=(2, 3, 50))
    return {"x": x, "y": np.exp(0.3 * x + 0.2 * noise)}


def first(data):
    return jax.tree.map(lambda x: x[0], data)


SHIFTS = np.array([0.0, 0.05, 0.1])
WAYS = {
    "vmap": lambda f, d: jax.vmap(f)(SHIFTS, d),
    "nested": lambda f, d: jax.jit(jax.vmap(jax.vmap(f, (0, None)), (None, 0)))(SHIFTS, d),
    "scan": lambda f, d: jax.lax.scan(lambda s, one: (0.1 * f(s, one), s), 0.0, d)[0],
    "grad": lambda f, d: jax.jit(jax.vmap(jax.grad(f, 1)))(SHIFTS, d)["y"],
    "second": lambda f, d: jax.jit(jax.grad(jax.grad(f)))(0.05, first(d)),
}


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
@settings(max_examples=2)
@given(st.sampled_from(LINKS), st.integers(0, 99))
def test_the_back_ends_agree(way, link, seed):
    native, xla = (way(slope_and_error(link, name), batch(seed)) for name in ("native", "xla"))
    assert np.isfinite(xla).all()
    close(native, xla, 1e-6, 1e-9)


def test_only_a_program_for_this_processor_holds_a_callback():
    def holds_one(backend, platform):
        program = jax.jit(jax.vmap(slope_and_error(jnp.exp, backend))).trace(SHIFTS, batch(0))
        return "callback" in program.lower(lowering_platforms=(platform,)).as_text()

    assert (
        holds_one("native", "cpu")
        and not holds_one("native", "cuda")
        and not holds_one("xla", "cpu")
    )
    one = jax.jit(slope_and_error(jnp.exp, "native"))
    exported = jax.export.export(one)(0.0, first(batch(0)))
    close(exported.call(0.0, first(batch(0))), one(0.0, first(batch(0))))


def test_data_that_are_spread_over_devices():
    code = """
import jax, numpy as np, mejax as mj
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
x, mesh = np.arange(24.0).reshape(4, 6), Mesh(np.array(jax.devices()), ('b',))
means = jax.vmap(lambda rows: mj.estimate(lambda t, r: r - t, 0.0, rows).params)
mapped = jax.shard_map(means, mesh=mesh, in_specs=P('b'), out_specs=P('b'), check_vma=False)
for f in (jax.jit(means), jax.jit(mapped)):
    np.testing.assert_allclose(f(jax.device_put(x, NamedSharding(mesh, P('b')))), x.mean(1))
"""
    python(code, env={"JAX_NUM_CPU_DEVICES": "2"})


def test_a_long_loop_of_fits_gives_the_same_jax_arrays():
    fits = [mj.estimate(lambda t, r: r - t["m"], {"m": 0.0}, np.arange(5.0)) for _ in range(150)]
    for early, late in zip(*map(jax.tree.leaves, (fits[0], fits[-1])), strict=True):
        assert isinstance(late, jax.Array) and early.dtype == late.dtype
        close(late, early, 1e-14)
    close([fits[-1].params["m"], fits[-1].se["m"]], [2, 0.4**0.5])


def test_a_built_in_method_is_fitted_batched_and_differentiated():
    design = counts_design()
    method, data = design.estimator("cs"), design.sample(0, 300)

    def by_formula(w):
        return mj.fit("y ~ me(w, var=0.3)", {"y": data["y"], "w": w[:, 0]}, family="poisson")

    expected = by_formula(data["w"])
    close([method.fit(data).params, method.fit(data).se], [expected.params, expected.bse], 1e-6)
    slope = lambda scale: method.fit(data | {"w": scale * data["w"]}).params[1]
    up, down = (by_formula(scale * data["w"]).params["w"] for scale in (1.0001, 0.9999))
    close(jax.jit(jax.vmap(slope))(np.array([1.0001, 0.9999])), [up, down], 1e-6)
    close(jax.grad(slope)(1.0), (up - down) / 2e-4, 1e-5)
