"""The sums that the compiler writes for an accelerator, against those of `jacfwd`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiler.test_native import BINARY, FUNCTIONS, UNARY
from hypothesis import given, settings
from hypothesis import strategies as st
from support import as_on_an_accelerator, close

from mejax.engine import Layout, Operands, XlaBackend
from mejax.engine.backends import XlaSolver
from mejax.engine.equations import trace_on
from mejax.tracing import Arguments
from mejax.tracing.jaxprs import all_equations


def both(psi, theta, rows, args=(), weights=None, frequency=False):
    """Return the solver's sums as a function of θ, and the sums that are expected."""
    arguments = Arguments.given(args)
    equations = trace_on(psi, Layout.of(theta), rows, arguments)
    operands = Operands(jax.tree.leaves(rows), arguments.values, weights, frequency)

    def on_accelerator(at):
        with as_on_an_accelerator():
            solver = XlaSolver.of(equations, operands)
        assert solver.flat_sums is not None
        return solver.sums(at)

    return on_accelerator, XlaBackend(equations, operands).sums(theta)


def require_equal_sums(psi, theta, rows, tolerance=1e-10, **options):
    sums, expected = both(psi, theta, rows, **options)
    for ours, theirs in zip(jax.jit(sums)(theta), expected, strict=True):
        assert ours.dtype == theirs.dtype
        close(ours, theirs, 0, tolerance * (1 + np.abs(theirs).max()))


def logistic(beta, row):
    x = jnp.append(1.0, row[1:])
    return (row[0] - jax.nn.sigmoid(x @ beta)) * x


@settings(max_examples=12)
@given(FUNCTIONS, FUNCTIONS, st.integers(0, 999))
def test_random_functions_have_the_same_sums(f, g, seed):
    rng = np.random.default_rng(seed)

    def psi(theta, x):
        return f(theta, x) * g(theta + 0.1, x) + theta * x

    require_equal_sums(psi, rng.normal(size=3), rng.normal(size=(19, 3)))


def test_each_building_block_has_the_same_sums(rng):
    def psi(theta, x):
        unary = [f(theta * x) for f in UNARY]
        return jnp.concatenate(unary + [f(theta * x, theta + x) for f in BINARY])

    require_equal_sums(psi, rng.normal(size=3), rng.normal(size=(30, 3)))


@pytest.mark.parametrize(
    ("parameters", "frequency", "bits"),
    [(3, False, 32), (3, True, 64), (24, False, 64), (24, True, 32)],
)
def test_a_row_of_zero_weight_may_hold_anything(parameters, frequency, bits, rng):
    rows = rng.normal(size=(50, parameters))
    weights = rng.integers(0, 3, 50).astype(f"float{bits}")
    rows[weights == 0] = np.nan
    theta = rng.normal(0, 0.2, parameters).astype(weights.dtype)
    with jax.enable_x64(bits == 64):
        tolerance = 100 * np.finfo(weights.dtype).eps
        require_equal_sums(logistic, theta, rows, tolerance, weights=weights, frequency=frequency)


@pytest.mark.parametrize("bits", [32, 64])
def test_integers_flags_and_arguments_keep_their_meaning(bits, rng):
    def psi(theta, row, scale, shifts):
        chosen = jnp.where(row["flag"], theta[row["group"]], shifts[row["group"] % 2])
        return jnp.exp(scale * chosen) * row["x"] - theta / scale

    rows = {
        "x": rng.normal(size=(20, 3)),
        "group": rng.integers(0, 3, 20),
        "flag": rng.random(20) < 0.5,
    }
    theta = rng.normal(size=3).astype(f"float{bits}")
    with jax.enable_x64(bits == 64):
        require_equal_sums(psi, theta, rows, 1e-5, args=(0.5, np.array([1, -2])))


@pytest.mark.parametrize(
    "psi", [lambda theta, row: theta**2 - 1, lambda theta, row: row], ids=["no data", "no theta"]
)
def test_equations_may_ignore_the_data_or_the_parameters(psi, rng):
    require_equal_sums(psi, rng.normal(size=2), rng.normal(size=(7, 2)))


@pytest.mark.parametrize(("parameters", "most_columns"), [(4, 1), (30, 30)])
def test_no_row_has_a_jacobian_of_its_own(parameters, most_columns):
    sums, _ = both(logistic, np.zeros(parameters), np.zeros((1000, parameters)))
    sizes = [
        variable.aval.size
        for equation in all_equations(jax.make_jaxpr(sums)(np.zeros(parameters)))
        for variable in equation.outvars
        if equation.primitive.name not in ("reshape", "convert_element_type")
    ]
    assert max(sizes) == 1000 * most_columns
