"""Arrays of any type and layout reach a kernel with their values intact."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import close

import mejax as mj
from mejax.compiler import as_operand

DTYPES = [
    *map(np.dtype, "f2 f4 f8 i1 i2 i4 i8 u1 u2 u4 u8 ? >f4 >f8 >i2 >i8 >u8".split()),
    np.dtype(jnp.bfloat16),
]


def unaligned(x):
    memory = np.zeros(x.nbytes + 1, np.uint8)
    moved = memory[1:].view(x.dtype).reshape(x.shape)
    moved[...] = x
    return moved


def field_of_records(x):
    records = np.zeros(x.shape, [("flag", "u1"), ("value", x.dtype)])
    records["value"] = x
    return records["value"]


LAYOUTS = {
    "C": lambda x: x,
    "Fortran": np.asfortranarray,
    "reversed": np.flip,
    "every other": lambda x: np.repeat(x, 2, axis=0)[::2],
    "one row repeated": lambda x: np.broadcast_to(x[:1], x.shape),
    "one column repeated": lambda x: np.broadcast_to(x[..., :1], x.shape),
    "read-only": lambda x: np.frombuffer(x.tobytes(), x.dtype).reshape(x.shape),
    "unaligned": unaligned,
    "field": field_of_records,
}


def array(shape, dtype, layout):
    """Small whole numbers, which every type holds exactly."""
    low = 0 if dtype.kind in "ub" else -4
    values = np.random.default_rng(0).integers(low, 5, shape).astype(dtype)
    return LAYOUTS[layout](values)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_operand_has_contiguous_rows_of_the_same_values(layout):
    for dtype in DTYPES:
        for shape in [(2, 2, 8), (1, 8, 2), (3, 1, 1), (2, 4)]:
            x = array(shape, dtype, layout)
            operand = as_operand(x)
            assert operand.dtype == np.float64
            assert operand.flags.aligned
            assert operand.strides[-1] == 8 or shape[-1] == 1
            values = operand.view(np.int64) if dtype.kind in "iu" else operand
            np.testing.assert_array_equal(values, x.astype(float))


@pytest.mark.parametrize("dtype", [np.float64, np.int64, np.uint64])
def test_contiguous_rows_of_64_bits_are_not_copied(dtype):
    x = np.broadcast_to(np.ones((4, 9), dtype)[::-2, 1:], (3, 2, 8))
    assert np.shares_memory(as_operand(x), x)


@settings(max_examples=120)
@given(
    st.sampled_from(DTYPES),
    st.sampled_from([(), (2,), (8,), (2, 2)]),
    st.sampled_from([2, 8, 21]),
    st.sampled_from(list(LAYOUTS)),
)
@example(np.dtype("f4"), (2,), 21, "C")
@example(np.dtype("?"), (8,), 21, "C")
def test_a_mean_is_numpy_s_for_every_type_and_layout(dtype, row_shape, rows, layout):
    x = array((rows, *row_shape), dtype, layout)
    noise = np.linspace(-1, 1, rows) ** 3  # of mean zero, so that a constant column has a variance
    fit = mj.estimate(
        lambda mean, row: row["x"] + row["noise"] - mean,
        np.zeros(row_shape),
        {"x": x, "noise": noise},
        backend="native",
    )
    close(fit.params, x.astype(float).mean(axis=0), 1e-9, 1e-12)
