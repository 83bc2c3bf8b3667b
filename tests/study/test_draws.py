"""A user's draws are compiled once, and are what JAX itself draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import mejax as mj
from mejax.compiler import machine
from mejax.study import job

MEAN = {"mean": mj.Estimator(lambda mean, y: y - mean, 0.0)}


def key_of(n, replicate):
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(0), n), replicate)


def walk(key, n, size):
    steps = jax.random.normal(key, (n // size,))
    return jnp.cumsum(steps)[jnp.arange(n) // size]


def scaled(key, power):
    return 2**-power * jax.random.normal(key) + power


@pytest.fixture
def compilations(monkeypatch):
    """List each native kernel, and each XLA program, that is compiled from now on."""
    found = []
    compile_ = machine.Code.__init__

    def noting(code, *args, **options):
        found.append(code)
        compile_(code, *args, **options)

    def listener(event, seconds, **_):
        if "backend_compile" in event:
            found.append(event)

    monkeypatch.setattr(machine.Code, "__init__", noting)
    jax.monitoring.register_event_duration_secs_listener(listener)
    yield found
    jax.monitoring.unregister_event_duration_listener(listener)


def test_a_whole_sample_is_compiled_for_no_other_n_integer_or_number_of_replicates(compilations):
    mj.simulate(mj.designs.Custom(sample=walk, truth=0.0, args=(3,)), MEAN, 120, 300)
    compilations.clear()
    study = mj.simulate(mj.designs.Custom(sample=walk, truth=0.0, args=(5,)), MEAN, 200, 37)
    data = study.data(36)
    assert not compilations
    assert study.backend == "native"
    close(data, walk(key_of(200, 36), 200, 5), 1e-12)
    close(study.params["mean"][36], np.mean(data))


def test_an_integer_has_python_s_arithmetic_and_needs_no_new_code(compilations):
    mj.simulate(mj.designs.Custom(scaled, 0.0, args=(2,)), MEAN, 20, 300)
    compilations.clear()
    data = mj.simulate(mj.designs.Custom(scaled, 0.0, args=(3,)), MEAN, 20, 300).data(1)
    assert not compilations
    close(data[7], 3 + jax.random.normal(jax.random.fold_in(key_of(20, 1), 7)) / 8)


def test_the_replicates_are_checked_again_only_if_something_may_have_changed(monkeypatch):
    shift = [0.0]
    design = mj.designs.Custom(lambda key: shift[0] + jax.random.normal(key), 0.0)
    study = mj.simulate(design, MEAN, 20, 5)
    study.data(0)
    with monkeypatch.context() as patch:
        patch.setattr(job.Job, "__call__", None)
        first = study.data(1)
        before = design.sample(0, 20)
    shift[0] = 1.0
    with pytest.warns(mj.MejaxWarning, match="may not be the replicate's data"):
        close(study.data(1), first + 1)
    close(design.sample(0, 20), before + 1)
