"""No matrix product is left at JAX's default precision, which on a GPU has three digits.

The tests read what is traced, so they need no GPU. `make gpu-check` reads the compiled programs.
"""

import traceback
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import counts_design

import mejax as mj
from mejax import designs, laws
from mejax.study.chunks import Work
from mejax.study.on_devices import program_of
from mejax.study.plan import Plan
from mejax.tracing.jaxprs import all_equations

FULL = (jax.lax.Precision.HIGHEST,) * 2
ROWS = np.random.default_rng(0).normal(size=(40, 3))
PAIR = laws.Normal(mean=[0.0, 1.0], cov=[[1.0, 0.2], [0.2, 1.0]])


@pytest.fixture(autouse=True)
def in_32_bits():
    with jax.enable_x64(False):
        yield


def require_full_precision(jaxpr):
    products = [eq for eq in all_equations(jaxpr) if eq.primitive.name == "dot_general"]
    assert products
    rounded = [eq for eq in products if eq.params["precision"] != FULL]
    assert not rounded, "".join(
        traceback.format_tb(rounded[0].source_info.traceback.as_python_traceback())
    )


def least_squares(beta, row):
    return (row[0] - row[1:] @ beta) * row[1:]


def with_a_spare_equation(beta, row):
    return (row[0] - row[1:] @ beta) * jnp.append(row[1:], 1.0)


def fit(rows, psi=least_squares, **options):
    return mj.estimate(psi, np.zeros(2), rows, **options)


def formula_fit(rows):
    table = dict(zip("ywz", rows.T, strict=True))
    return mj.FormulaEstimator("y ~ me(w, var=0.1) + z").fit(table).se


OF_ROWS = {
    "estimate": fit,
    "jackknife": lambda rows: fit(rows, cov_type="HC3", cluster=np.arange(40) // 4),
    "gradient": jax.grad(lambda rows: fit(rows).se[0]),
    "second derivative": jax.hessian(lambda rows: fit(rows).params[0]),
    "gradient of GMM": jax.grad(lambda rows: fit(rows, with_a_spare_equation).j_stat),
    "sandwich": jax.grad(lambda rows: mj.sandwich(least_squares, np.zeros(2), rows)[0, 0]),
    "influence": lambda rows: mj.influence(least_squares, np.zeros(2), rows),
    "delta method": lambda rows: fit(rows).transform(lambda beta: beta @ beta),
    "report": mj.Estimator(least_squares, np.zeros(2), report=lambda beta: beta @ beta).fit,
    "formula": formula_fit,
    "cumulants": lambda rows: PAIR.cgf(rows[:, :2]),
    "quadrature": lambda rows: laws.Normal(cov=jnp.diag(rows[0] ** 2)).nodes(3),
    "draws": lambda _: PAIR.sample(jax.random.key(0), 3),
    "a design's row": lambda _: counts_design().draw(jax.random.key(0)),
    "a design's sample": lambda _: counts_design().sample(0, 5),
    "closed form": lambda rows: mj.theory.poisson.quasi_acm(counts_design(rows[0, 0] ** 2)),
    "acm": lambda rows: mj.acm(counts_design(rows[0, 0] ** 2), "cs").bias,
}


@pytest.mark.parametrize("name", OF_ROWS)
def test_a_public_function_keeps_all_digits_inside_a_user_s_program(name):
    with warnings.catch_warnings(action="ignore", category=mj.MejaxWarning):
        require_full_precision(jax.make_jaxpr(OF_ROWS[name])(ROWS))


@pytest.mark.parametrize(
    ("design", "method"), [(counts_design(), "cs"), (designs.Spatial(), "corrected")]
)
def test_a_study_keeps_all_digits(design, method):
    plan = Plan.of(
        design=design, methods=method, n=100, seed=0, nuisance="estimated", cov_type=None
    )
    work = Work(plan, "xla", reps=1)
    require_full_precision(program_of(work, work.condition(0)).jaxpr)


def test_a_user_s_own_32_bit_product_keeps_all_digits_in_64_bits():
    def psi(mean, row):
        single = row.astype(np.float32)
        return single @ single - mean

    with jax.enable_x64(True):
        jaxpr = jax.make_jaxpr(lambda rows: mj.sandwich(psi, 0.0, rows))(ROWS)
    precisions = [
        equation.params["precision"]
        for equation in all_equations(jaxpr)
        if equation.primitive.name == "dot_general" and equation.outvars[0].aval.dtype == np.float32
    ]
    assert set(precisions) == {FULL}


def test_check_keeps_all_digits_in_a_hand_derived_jacobian():
    seen = []

    def jacobian(beta, row):
        seen.append(jax.make_jaxpr(jnp.dot)(row, row))
        return -jnp.ones((1, 1))

    design = designs.Custom(lambda key: jax.random.normal(key, (2,)), 0.0)
    mj.check(design, mj.Estimator(lambda mean, row: row[0] - mean, 0.0), jacobian=jacobian)
    require_full_precision(seen[0])
