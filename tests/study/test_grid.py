"""A factorial study, whose factors are columns and select conditions."""

import shutil

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import HERE, close

import mejax as mj
from mejax import designs, laws
from mejax.compiler import machine

MEAN = {"mean": mj.Estimator(lambda mean, y: y - mean, 0.0)}


def draw(key, centre, spread):
    return centre + spread * jax.random.normal(key)


def normal(centre=0.0, spread=1.0):
    return designs.Custom(draw, truth=centre, args=(centre, spread))


@pytest.fixture(scope="module")
def study():
    grid = designs.grid(normal, centre=[0, 0.5, 2], spread=np.linspace(0.1, 0.4, 4))
    return mj.simulate(grid, MEAN, n=[5, 9], reps=3)


def test_the_factors_are_columns(study):
    summary = study.summary(asymptotic=False)
    assert summary.loc[2, ["design", "centre", "spread"]].tolist() == [
        "centre=0, spread=0.2",
        0,
        0.2,
    ]
    close(summary["centre"], summary["truth"])
    first = study.table().query("n == 5 and replicate == 0")
    noise = (first["estimate"] - first["centre"]) / first["spread"]
    close(noise, np.full(12, noise.iloc[0]))  # since the designs share their random numbers


@settings(max_examples=15)
@given(st.sets(st.sampled_from([0, 0.5, 2]), min_size=1), st.sampled_from([None, 5, 9]))
def test_a_selection_has_the_rows_of_its_levels(study, centres, n):
    whole = study.table()
    expected = whole[whole["centre"].isin(centres) & np.isclose(whole["spread"], 0.3)]
    expected = expected if n is None else expected[expected["n"] == n]
    found = study.select(n=n, centre=list(centres), spread=0.3).table()
    assert found.to_dict("records") == expected.to_dict("records")


def test_factors_name_one_replicate_s_data(study):
    estimate = study.select(n=9, centre=2, spread=0.1).params["mean"][1]
    close(np.mean(np.array(study.data(1, n=9, centre=2, spread=0.1))), estimate)
    with pytest.raises(mj.InputError, match="Name one condition"):
        study.data(1, centre=2)
    with pytest.raises(mj.InputError, match="Did you mean 'centre'"):
        study.select(center=2)
    with pytest.raises(mj.InputError, match=r"Choose from: 0, 0\.5, 2"):
        study.select(centre=1)


def test_a_grid_of_100_conditions_compiles_once():
    def line(key, slope, spread):
        x, noise = jax.random.normal(key, (2,))
        return {"x": x, "y": slope * x + spread * noise}

    def make(slope, spread):
        return designs.Custom(counted, truth={"x": slope}, args=(slope, spread))

    chex.clear_trace_counter()
    counted = chex.assert_max_traces(line, n=1)
    methods = {"formula": mj.FormulaEstimator("y ~ x")}
    mj.simulate(designs.grid(make, slope=[0.5], spread=[1.5]), methods, n=30, reps=4)
    compiled = machine.load.cache_info().misses
    grid = designs.grid(make, slope=[0, *np.arange(1, 10) / 4], spread=[1, *np.arange(5, 14) / 4])
    study = mj.simulate(grid, methods, n=30, reps=4)
    assert study.backend == "native"
    assert machine.load.cache_info().misses == compiled
    assert study.params["formula"].shape == (100, 4, 1)


def test_a_saved_grid_keeps_its_named_levels(tmp_path):
    grid = designs.grid(
        lambda law, shift: designs.Custom(law, 0.0),
        law={"bell": jax.random.normal, "tent": jax.random.laplace},
        shift=[(0, 1), laws.Normal(var=1.0)],
    )
    mj.simulate(grid, MEAN, n=5, reps=2, out=tmp_path)
    loaded = mj.Study.load(tmp_path)
    assert loaded.factors["law"] == ["bell", "tent"]
    assert loaded.select(law="tent", shift=(0, 1)).conditions == [("law=tent, shift=(0, 1)", 5)]
    assert len(loaded.select(shift=laws.Normal(var=1.0)).conditions) == 2


def test_a_study_file_s_grid_gives_columns_even_to_a_study_of_version_1(tmp_path):
    path = HERE / "study" / "saved_v1.toml"
    folder = shutil.copytree(path.with_suffix(""), tmp_path / "study")
    mj.simulate(**mj.read_study(path), out=folder)
    assert mj.Study.load(folder).summary()["var"].tolist() == [0.1] * 6 + [0.3] * 6
    text = path.read_text().replace("error.var", "error.sd").replace("var = 0.3", "sd = 0.3")
    (tmp_path / "sd.toml").write_text(text)
    study = mj.simulate(**mj.read_study(tmp_path / "sd.toml"))
    assert study.factors == {"error.sd": [0.1, 0.3]}


@pytest.mark.parametrize(
    ("make", "factors", "words"),
    [
        (normal, {}, "at least one factor"),
        (normal, {"centre": 1.0}, r"write centre=\[1.0\]"),
        (normal, {"centre": []}, "no values"),
        (normal, {"centre": [1, 1.0]}, "are equal"),
        (normal, {"centre": range(101), "spread": range(100)}, "more than 10,000"),
        (lambda a: None, {"a": [1]}, "At a=1, grid's function returned NoneType"),
        (lambda var: laws.Normal(var=var), {"var": [-1]}, "At var=-1: "),
        (lambda sd: normal(), {"sd": [1]}, "cannot have the factor 'sd'"),
        (lambda n: normal(), {"n": [1]}, "Give the numbers of rows to simulate"),
    ],
)
def test_a_bad_grid_is_explained(make, factors, words):
    with pytest.raises(mj.InputError, match=words):
        mj.simulate(designs.grid(make, **factors), MEAN)
