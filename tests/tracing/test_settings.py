"""JAX's settings travel to other threads, and separate compiled code."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import numpy as np
import pytest

from mejax.tracing import Arguments, JaxSettings, program_for


@contextmanager
def configured(name, value):
    before = getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


CHANGES = {
    "jax_enable_x64": False,
    "jax_threefry_partitionable": False,
    "jax_default_prng_impl": "rbg",
    "jax_default_matmul_precision": "highest",
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
    "jax_random_seed_offset": 3,
    "jax_high_dynamic_range_gumbel": True,
}


@pytest.mark.parametrize(("name", "value"), CHANGES.items())
def test_a_setting_is_carried_to_another_thread_and_then_undone(name, value):
    before = JaxSettings.current()
    with configured(name, value):
        sent = pickle.loads(pickle.dumps(JaxSettings.current()))
    assert len({sent, before}) == 2

    def work():
        with sent.applied():
            inside = getattr(jax.config, name)
        return inside, JaxSettings.current()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() == (value, before)


def test_a_setting_of_the_whole_process_lasts_until_its_last_user_leaves():
    with configured("jax_random_seed_offset", 3):
        settings = JaxSettings.current()
    first = settings.applied()
    first.__enter__()
    with settings.applied():
        first.__exit__(None, None, None)
        assert jax.config.jax_random_seed_offset == 3
    assert jax.config.jax_random_seed_offset == 0


def test_equal_jaxprs_share_no_code_across_settings():
    key = jax.random.key(0)
    draws = []
    for partitionable in (False, True):
        with jax.threefry_partitionable(partitionable):
            program = program_for("draw", lambda k: jax.random.bits(k, (4,)), Arguments.of((key,)))
            compiled = program.once("ahead", jax.jit(program.__call__).lower(key).compile)
            draws.append(compiled(key))
            np.testing.assert_array_equal(draws[-1], jax.random.bits(key, (4,)))
    assert not np.array_equal(*draws)
