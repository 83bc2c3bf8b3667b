"""A function of whole arrays gives in native code what it gives under XLA or NumPy."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from support import close

from mejax.compiler import ArrayMap, Unsupported, machine
from mejax.compiler.array_map import routines
from mejax.tracing import Aval, trace_program

MEMBERS = 3


def compiled(function, inputs, varies=None, **options):
    """Each input has an axis of members, of which the first serves all if it does not vary."""
    avals = [Aval(value.shape[1:], value.dtype) for value in inputs]
    program = trace_program("it", function, avals)
    return ArrayMap(program, varies or [True] * len(inputs), **options)


def require_as_xla(function, inputs, varies=None):
    varies = varies or [True] * len(inputs)
    given = [value if each else value[0] for value, each in zip(inputs, varies, strict=True)]
    found = compiled(function, inputs, varies)(given, MEMBERS)
    by_xla = jax.jit(function)
    for member in range(MEMBERS):
        its_inputs = [value[member * each] for value, each in zip(inputs, varies, strict=True)]
        for name, expected in by_xla(*its_inputs).items():
            pairs = zip(jax.tree.leaves(found[name]), jax.tree.leaves(expected), strict=True)
            for ours, theirs in pairs:
                if theirs.dtype.kind == "f":
                    np.testing.assert_allclose(ours[member], theirs, 1e-11, 1e-12, err_msg=name)
                else:
                    np.testing.assert_array_equal(ours[member], theirs, err_msg=name)


def table(rows=37, seed=0):
    """Return numbers with ties, a matrix, and indices of which some are out of range."""
    rng = np.random.default_rng(seed)
    return [
        rng.normal(size=(MEMBERS, rows)).round(1),
        rng.normal(size=(MEMBERS, rows, 3)),
        rng.integers(-rows - 3, rows + 3, (MEMBERS, rows)),
    ]


def moves(x, matrix, index):
    cube = matrix[:36].reshape(4, 9, 3)
    return {
        "slices": [x[::-1], x[3:30:4], matrix[5:, 1], matrix.T[::-1], x[:0], x],
        "reshapes": [cube.transpose(2, 0, 1).ravel(), cube[::2, ::2, ::2] * 2, matrix.ravel()],
        "joins": [jnp.roll(x, 2), jnp.column_stack([x, matrix]), jnp.tile(matrix, (2, 2))],
        "pads": [lax.pad(matrix, x[0], [(2, -1, 1), (-1, 2, 0)]), jnp.repeat(x, 3)],
        "splits": [jnp.split(x, [4, 9]), jnp.unstack(matrix, axis=1), jnp.arange(5) * 2],
    }


def totals(x, matrix, index):
    gap = jnp.where(index == index[4], np.nan, x)
    cube = matrix[:36].reshape(4, 9, 3)
    return {
        "sums": [matrix.sum(), matrix.sum(0), matrix.mean(1), cube.sum((0, 2)), index.sum()],
        "extremes": [gap.max(), x.min(), index.max(), matrix.prod(1), (matrix > 0).any(1)],
        "places": [x.argmax(), gap.argmin(), matrix.argmax(1)],
        "running": [matrix.cumsum(0), lax.cummax(index, reverse=True), lax.cummin(gap)],
        "products": [matrix.T @ matrix, matrix @ matrix[0], x @ x, cube @ cube.mT, index @ index],
        "small": jnp.linalg.solve(matrix.T @ matrix, matrix[0]),
    }


def addresses(x, matrix, index):
    column = index % 3
    return {
        "reads": [x[index], matrix[index], matrix[index, column], matrix[:, column[:2]]],
        "fills": [
            matrix.at[index].get(mode="fill"),
            jnp.take_along_axis(matrix, column[:, None], 1),
        ],
        "windows": [
            jax.vmap(lambda start: lax.dynamic_slice(x, [start], [4]))(index),
            lax.dynamic_update_slice(matrix, matrix[:3, :2], [index[0], index[1]]),
        ],
        "writes": [
            jax.ops.segment_sum(matrix, index, 20),
            x.at[index].max(2 * x, mode="clip"),
            matrix.at[index, column].add(x),
            matrix.at[index[0], 1:].set(7.0),
        ],
        "sorts": [jnp.argsort(x), jnp.lexsort([x, column]), jnp.sort(matrix, axis=1)],
        "search": jnp.searchsorted(jnp.sort(x), matrix[:, 0]),
    }


def control(x, matrix, index):
    def halved(state):
        first, second, count = state
        return second / 2, first + second.mean(), count + 1

    def autoregression(before, row):
        after = before / 2 + row
        return after, after.sum()

    def until_small(value):
        return lax.while_loop(lambda at: at > 0.3, lambda at: at / 2, value)

    return {
        "branch": lax.switch(index[0] % 3, [jnp.sort, jnp.cumsum, jnp.negative], x),
        "loop": lax.while_loop(lambda state: state[2] < index[1] % 5, halved, (x, 2 * x, 0)),
        "scan of rows": lax.scan(autoregression, matrix[0], matrix, reverse=True),
        "scan of columns": lax.scan(autoregression, x, matrix.T),
        "map": lax.map(lambda row: (jnp.outer(row, row) * x[0], row[0] > 0), matrix),
        "loop by element": jax.vmap(until_small)(x),
    }


@pytest.mark.parametrize("function", [moves, totals, addresses, control])
def test_operations_on_arrays_are_as_under_xla(function):
    require_as_xla(function, table(), [True, function is not totals, True])


def test_random_numbers_are_those_of_jax():
    def sample(seed, shape):
        keys = random.split(random.fold_in(random.key(seed), 5), 7)
        return {
            "bits": [random.bits(keys[0], (9, 4), dtype) for dtype in ("uint64", "uint32")],
            "normal": random.normal(keys[1], (6, 3))[random.randint(keys[2], (40,), 0, 6)],
            "gamma": random.gamma(keys[3], shape, (21,)),
            "shuffled": random.permutation(keys[4], 30),
            "by row": jax.vmap(random.uniform)(random.split(keys[5], 20)),
            "key": random.key_data(keys[6]),
        }

    require_as_xla(sample, [np.arange(MEMBERS), np.linspace(0.5, 3, MEMBERS)])


def test_a_sort_is_stable_at_every_length():
    rng = np.random.default_rng(0)
    special = [np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 1e-300]
    for length in [*range(1, 20), 31, 32, 33, 100, 1025]:
        values = rng.choice(special, (20, length))
        values[10:] = rng.normal(size=(10, length))
        values[15:] = rng.integers(-length // 3, length // 3 + 2, (5, length))
        values[[14, 19]] = np.sort(values[[14, 19]])
        found = compiled(jnp.argsort, [values])([values], 20)
        np.testing.assert_array_equal(found, np.argsort(values, kind="stable"))


def test_another_length_needs_no_new_code():
    def centred_within_groups(x, matrix, index):
        groups = index % 5
        means = jax.ops.segment_sum(x, groups, len(x)) / len(x)
        return (x - means[groups])[:, None] * matrix

    compiled(centred_within_groups, table(50))
    before = machine.load.cache_info().misses
    x, matrix, index = inputs = table(333)
    found = compiled(centred_within_groups, inputs)(inputs, MEMBERS)
    assert machine.load.cache_info().misses == before
    means = np.bincount(index[2] % 5, x[2]) / 333
    close(found[2], (x[2] - means[index[2] % 5])[:, None] * matrix[2])


def test_a_member_is_skipped_or_left_out_without_harm_to_the_others():
    def function(x):
        return lax.cond(x[0] > 0, jnp.cumsum, lambda x: jnp.fft.fft(x).real, x)

    x = np.outer([1.0, -1.0, 2.0, 3.0], np.ones(300))
    with pytest.raises(Unsupported):
        compiled(function, [x])
    kernel = compiled(function, [x], may_leave_out=True)
    result = kernel.empty(4)
    is_left_out = np.zeros(4)
    result[2] = 7.0
    kernel.bind([x], np.array([-1.0, -1.0, 0.0, -1.0]), result, is_left_out)()
    close(result[[0, 3]], x[[0, 3]].cumsum(axis=1))
    close(result[2], 7.0)
    assert is_left_out.tolist() == [0, 1, 0, 0]


def test_threads_that_need_a_routine_at_once_get_the_one_copy_that_is_kept():
    def compile_slowly():
        time.sleep(0.05)
        return object()

    routine = routines._kept(compile_slowly)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: routine(), range(2))
    assert first is second is routine()
