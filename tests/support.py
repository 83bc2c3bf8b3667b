"""Helpers that several test files use."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mejax import datasets, designs, laws

HERE = Path(__file__).parent
ROOT = HERE.parent
ACM_CASES = {case["id"]: case for case in json.loads((HERE / "reference/acm.json").read_text())["cases"]}
FIT_CASES = {case["id"]: case for case in json.loads((HERE / "reference/fits.json").read_text())}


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
    return laws.Gamma(shape=spec["shape"], scale=spec["scale"]) if spec["law"] == "gamma" else laws.Zero()


def design_of(case, readings=1):
    given = case["inputs"]
    if case["model"] == "polynomial":
        x, error = laws.Normal(mean=given["mu_xi"], var=given["var_xi"]), laws.Normal(var=readings * given["var_delta"])
        return designs.Polynomial(given["beta"], x, error, given["var_eps"], readings=readings)
    if case["model"] == "poisson_normal":
        x, error = laws.Normal(mean=given["mu_xi"], cov=given["cov_xi"]), laws.Normal(cov=readings * np.array(given["cov_delta"]))
        return designs.Poisson(given["beta"], x, error, readings=readings)
    x, error = (laws.Independent(*map(_law, given[key])) for key in ("x_laws", "error_laws"))
    return designs.Poisson(given["beta"], x, error)


def acm_request(case, key):
    """The design, method and nuisance that a key of a reference case stands for."""
    method, _, rest = key.partition("_")
    return design_of(case, 2 if rest == "two_replicates" else 1), method, "known" if rest == "known" else "estimated"
