"""Helpers that several test files use."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

from mejax import datasets, designs, laws

HERE = Path(__file__).parent
ROOT = HERE.parent
ACM_CASES = {
    case["id"]: case for case in json.loads((HERE / "reference/acm.json").read_text())["cases"]
}
FIT_CASES = {
    case["id"]: case
    for name in ("fits", "general")
    for case in json.loads((HERE / f"reference/{name}.json").read_text())
}


def read_data(name):
    """A data set. Those that may not be redistributed are read from beside the checkout."""
    if name in ("nhanes.csv", "seizure.csv"):
        return pd.read_csv(datasets.path(name.removesuffix(".csv")))
    for folder in (HERE / "reference", ROOT.parent / "shared" / "data"):
        if (folder / name).exists():
            return pd.read_csv(folder / name)
    return pytest.skip(f"{name} is not distributed with mejax")


def gap(found, expected):
    """The largest difference, relative to the largest entry."""
    return np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()


def _law(spec):
    if spec["law"] == "normal":
        return laws.Normal(mean=spec["loc"], sd=spec["scale"])
    if spec["law"] == "gumbel_max":
        return laws.Gumbel(loc=spec["loc"], scale=spec["scale"])
    return (
        laws.Gamma(shape=spec["shape"], scale=spec["scale"])
        if spec["law"] == "gamma"
        else laws.Zero()
    )


def design_of(case, readings=1):
    given = case["inputs"]
    if case["model"] == "polynomial":
        x = laws.Normal(mean=given["mu_xi"], var=given["var_xi"])
        error = laws.Normal(var=readings * given["var_delta"])
        return designs.Polynomial(given["beta"], x, error, given["var_eps"], readings=readings)
    if case["model"] == "poisson_normal":
        x = laws.Normal(mean=given["mu_xi"], cov=given["cov_xi"])
        error = laws.Normal(cov=readings * np.array(given["cov_delta"]))
        return designs.Poisson(given["beta"], x, error, readings=readings)
    x, error = (laws.Independent(*map(_law, given[key])) for key in ("x_laws", "error_laws"))
    return designs.Poisson(given["beta"], x, error)


def acm_request(case, key):
    """The design, method and nuisance that a key of a reference case stands for."""
    method, _, rest = key.partition("_")
    return (
        design_of(case, 2 if rest == "two_replicates" else 1),
        method,
        "known" if rest == "known" else "estimated",
    )


def close(found, expected, rtol=1e-7, atol=0.0, equal_nan=False):
    """NaN equals nothing, or two failed fits would agree. Ask for `equal_nan` where it is meant."""
    np.testing.assert_allclose(
        np.asarray(found, float),
        np.asarray(expected, float),
        rtol=rtol,
        atol=atol,
        equal_nan=equal_nan,
    )


def same_fit(a, b, rtol=1e-7):
    close(a.params, b.params, rtol, 1e-12)
    close(a.bse, b.bse, rtol)


def table(n=400, seed=0):
    """Several responses on a true x and an exact z, and readings of x with error variance 0.25."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = 0.4 * z + rng.normal(size=n)
    eta = 0.3 + 0.5 * x - 0.3 * z
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            **{name: x + rng.normal(0, 0.5, n) for name in ("w", "w2", "w3")},
            "y": eta + rng.normal(size=n),
            "count": rng.poisson(np.exp(eta)),
            "event": rng.binomial(1, 1 / (1 + np.exp(-eta))),
            "size": rng.gamma(4, np.exp(eta) / 4),
            "group": rng.choice(["a", "b", "c"], n),
            "id": np.arange(n) // 4,
            "visit": np.arange(n) % 4,
            "weight": rng.integers(1, 4, n),
            "years": rng.uniform(0.5, 2, n),
        }
    )


def python(code, *args, env=None, **options):
    """Run code in a new interpreter that can import the tests' helpers."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (HERE, ROOT)))} | (env or {})
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, args)],
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def counts_design(var=0.3):
    return designs.Poisson([0.2, 0.5], laws.Normal(mean=0.5, var=1.0), laws.Normal(var=var))


def quadratic_design(var=0.3, beta=(1, -0.5, 0.8), mean=0.7, noise_var=0.5):
    return designs.Polynomial(
        beta, laws.Normal(mean=mean, var=1.2), laws.Normal(var=var), noise_var
    )


def as_on_an_accelerator():
    """Return a context in which mejax writes the programs for a GPU, which the CPU then runs."""
    return mock.patch.object(jax, "default_backend", return_value="gpu")
