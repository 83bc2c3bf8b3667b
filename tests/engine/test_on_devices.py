"""Batches on the devices: stragglers, the size of a chunk, and the programs written for a GPU."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import as_on_an_accelerator, close

import mejax as mj
from mejax import designs
from mejax.engine import invert
from mejax.parallel import DeviceMap, devices


def logistic(beta, row):
    x = jnp.append(1.0, row["x"])
    return (row["y"] - jax.nn.sigmoid(x @ beta)) * x


@pytest.fixture
def chunks():
    """Record how many members each call of a program takes, and the size of that program."""
    with mock.patch.object(DeviceMap, "_run", autospec=True, side_effect=DeviceMap._run) as run:
        yield lambda: [(len(call.args[2]), call.args[3]) for call in run.call_args_list]


def test_only_the_stragglers_are_fitted_again_and_every_fit_is_the_host_s(rng, chunks):
    x = rng.normal(size=(100, 120))
    y = (rng.logistic(size=x.shape) < x).astype(float)
    y[7] = x[7] > 0  # separated, so there is no root
    x[20, 3] = np.nan
    data = {"x": x, "y": y}
    expected = mj.estimate_batch(logistic, np.zeros(2), data, backend="native")
    found = mj.estimate_batch(logistic, np.zeros(2), data, backend="xla")
    assert chunks() == [(100, 100), (1, 1)]
    assert np.flatnonzero(found.status).tolist() == [7, 20]
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(found.fault, expected.fault)
    close(found.params, expected.params, 1e-9, equal_nan=True)
    close(found.se, expected.se, 1e-7, equal_nan=True)


def test_fits_that_are_all_slow_stay_together(rng, chunks):
    y = rng.exponential(size=(100, 120))
    fits = mj.estimate_batch(lambda log_mean, y: y - jnp.exp(log_mean), 30.0, y, backend="xla")
    assert fits.steps.min() > 25
    assert chunks() == [(100, 100)]
    close(fits.params, np.log(y.mean(axis=1)), 0, 1e-9)


def test_a_study_s_stragglers_end_as_on_the_host(chunks):
    # The mean of exp(θ) has no root in the few samples whose mean is negative.
    design = designs.Custom(lambda key: 0.2 + jax.random.normal(key), np.log(0.2))
    method = {"log": mj.Estimator(lambda log_mean, y: y - jnp.exp(log_mean), -1.5)}
    expected = mj.simulate(design, method, 100, 120, backend="native")
    found = mj.simulate(design, method, 100, 120, backend="xla")
    failures = np.count_nonzero(expected.status["log"])
    assert 0 < failures <= chunks()[1][0] * len(chunks()[1:]) < 12
    np.testing.assert_array_equal(found.status["log"], expected.status["log"])
    close(found.params["log"], expected.params["log"], 1e-8, equal_nan=True)


def test_the_program_for_a_gpu_gives_the_host_s_fits_and_calls_no_library(rng):
    x = rng.normal(size=(6, 150))
    data = {"x": x, "y": (rng.logistic(size=x.shape) < x).astype(float)}
    options = {"weights": rng.uniform(0.5, 2, x.shape), "cluster": np.arange(150) // 3}
    expected = mj.estimate_batch(logistic, np.zeros(2), data, **options)
    with as_on_an_accelerator():
        found = mj.estimate_batch(logistic, np.zeros(2), data, **options)
        traced = jax.jit(jax.vmap(lambda one: mj.estimate(logistic, np.zeros(2), one))).trace(data)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert found.backend == "xla"
    close([found.params, found.se], [expected.params, expected.se], 1e-7)
    assert not re.findall(r"custom_call @(\w+)", text)


@pytest.mark.parametrize("size", [1, 4])
def test_elimination_gives_numpy_s_inverse_and_its_slope(size, rng):
    matrices = rng.normal(size=(200, size, size))
    if size > 1:
        matrices[:100, np.arange(size), np.arange(size)] = 0  # so that it must pivot
    matrices[-1, 0] = matrices[-1, -1] * (size > 1)
    with as_on_an_accelerator():
        slope_of = jax.jit(lambda at: jax.jvp(invert, (at,), (at,), has_aux=True))
        inverse, slope, regular = slope_of(matrices)
    expected = np.linalg.inv(matrices[:-1])
    assert np.flatnonzero(~regular).tolist() == [199]
    close(inverse[:-1], expected, 1e-8, 1e-10)
    close(slope[:-1], -expected, 1e-6, 1e-8)


def sorted_products(x):
    """Take far more memory than the 800 bytes of the data: 80,000 bytes, or a few times that."""
    return jnp.sort(jnp.outer(x, x).ravel())[-1]


@pytest.mark.parametrize("guess", [2, 1000])
def test_a_chunk_s_size_comes_from_the_compiler_s_account(guess, rng):
    x = rng.normal(size=(1000, 100))
    with as_on_an_accelerator(), mock.patch.object(devices, "_reserved_bytes", return_value=2**23):
        mapped = DeviceMap(sorted_products, [True])
        size = mapped.chunk_size([x], members=1000, guess=guess)
    assert 2**21 < devices.bytes_needed(mapped.compiled([x], size)) <= 2**22


def test_a_chunk_is_halved_while_memory_runs_out(rng):
    x = rng.normal(size=(40, 3))
    room = 12
    tried = []
    run = DeviceMap._run

    def run_in_little_memory(self, inputs, members, size):
        tried.append(size)
        if size > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(self, inputs, members, size)

    mapped = DeviceMap(jnp.sum, [True])
    with mock.patch.object(DeviceMap, "_run", run_in_little_memory):
        close(mapped([x], np.arange(40), 40), x.sum(axis=1))
        assert tried == [40, 20, 10, 10, 10, 10]
        assert mapped.chunk_size([x], members=40, guess=40) == 10
        room = 0
        with pytest.raises(MemoryError, match="one data set"):
            mapped([x], np.arange(40), 10)
