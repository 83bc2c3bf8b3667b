"""The quick ways to read and code a table give what the slow ones do, and never an old answer."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, table

import mejax as mj
from mejax.fitting.estimable import full_rank_triangle
from mejax.formula.inputs import read_inputs, start_reading
from mejax.formula.roles import Roles
from mejax.formula.table import Table
from mejax.scores.families import as_family

ROWS = 60
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": RNG.normal(size=ROWS),
        "x": RNG.normal(size=ROWS),
        "z": RNG.normal(size=ROWS),
        "text": RNG.choice(["b", "a", "c"], ROWS),
        "pair": pd.Categorical(RNG.choice(["u", "v"], ROWS), ["v", "u"], ordered=True),
        "code": RNG.choice([10, 2, 3, 7], ROWS),
    }
)
TERMS = st.lists(st.sampled_from(["x", "z", "text", "pair", "C(code)"]), min_size=1, max_size=3)


def read(formula, frame, **roles):
    given_roles = Roles(**roles)
    recipe, scope = start_reading(formula, frame, given_roles, None)
    return read_inputs(recipe, scope, as_family("gaussian"), given_roles)[0]


@given(st.lists(TERMS.map(":".join), min_size=1, max_size=4), st.sampled_from(["1", "0"]))
def test_the_design_matrix_is_formulaic_s_in_the_fit_and_in_new_data(terms, intercept):
    right = " + ".join([intercept, *terms])
    expected = formulaic.model_matrix(right, FRAME)
    inputs = read(f"y ~ {right}", FRAME)
    assert inputs.recipe.names == list(expected.columns)
    close(inputs.covariates.x, expected.to_numpy(float))
    close(inputs.recipe.at(FRAME[:2]).covariates.x, expected.to_numpy(float)[:2])


def test_levels_that_are_equal_but_spelt_otherwise_have_their_own_names():
    names = []
    for levels in ([0, 1], [0.0, 1.0], [False, True], ["no", "yes"]):
        frame = FRAME.assign(g=pd.Categorical.from_codes(np.arange(ROWS) % 2, levels))
        names.append(read("y ~ g", frame).recipe.names[1])
    assert names == ["g[T.1]", "g[T.1.0]", "g[T.True]", "g[T.yes]"]


@given(
    st.lists(st.none() | st.text(" \xa0\tabé", max_size=3), min_size=1, max_size=12),
    st.sampled_from([object, "str", "string"]),
)
def test_text_is_trimmed_and_sorted_as_pandas_does_it(cells, dtype):
    column = pd.Series(cells, dtype=dtype, index=range(5, 5 + len(cells)))
    trimmed = column.astype("str").str.replace("\xa0", " ").str.strip()
    expected = trimmed.mask(trimmed == "").astype("category")
    frame = column.to_frame("g")
    found = Table(frame).column("g", labels=True)
    assert list(found.cat.categories) == list(expected.cat.categories)
    assert list(found.cat.codes) == list(expected.cat.codes)
    assert frame.index[0] == 5


@pytest.mark.parametrize("names", [["code"], ["pair", "text"], ["text", "code", "pair"]])
def test_clusters_are_numbered_as_pandas_numbers_its_groups(names):
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME["code"] == 3))
    expected = frame.dropna().groupby(names, observed=True).ngroup()
    assert list(read("y ~ x", frame, cluster=names).rows.cluster) == list(expected)


def test_a_table_that_was_edited_in_place_is_read_again():
    frame = FRAME.copy()
    before = mj.fit("y ~ text", frame)
    frame.loc[frame["text"] == "a", "text"] = "d"
    frame.loc[:, "y"] *= 2
    means = frame.groupby("text")["y"].mean()
    after = mj.fit("y ~ text", frame)
    assert list(after.params.index) == ["Intercept", "text[T.c]", "text[T.d]"]
    close(after.params, [means["b"], means["c"] - means["b"], means["d"] - means["b"]])
    close(before.params["Intercept"], means["d"] / 2)


@pytest.mark.parametrize("dtype", ["float64", "float32", "int8", "uint64", "Int64", "object"])
def test_a_column_of_numbers_is_read_alike_however_it_is_stored(dtype):
    frame = FRAME.astype({"code": dtype})[::-1]
    close(read("y ~ 0 + code", frame).covariates.x[:, 0], FRAME["code"].to_numpy(float)[::-1])


def test_a_function_in_the_formula_cannot_write_to_the_table():
    def doubled(values):
        values *= 2
        return values

    frame = FRAME.copy()
    with pytest.raises(mj.InputError, match="read-only"):
        mj.fit("y ~ doubled(x)", frame, context={"doubled": doubled})
    pd.testing.assert_frame_equal(frame, FRAME)


def test_the_labels_of_one_fit_can_be_changed_apart_from_another_s():
    first = mj.fit("y ~ x", FRAME)
    first.params.index.name = "mine"
    assert mj.fit("y ~ x", FRAME).params.index.name is None


def test_a_link_that_reads_a_variable_is_traced_again_when_that_changes():
    frame = table()
    scale = [1.0]

    def link(eta):
        return scale[0] * eta

    first = mj.fit("y ~ x", frame, link=link).params
    scale[0] = 4.0
    close(mj.fit("y ~ x", frame, link=link).params, first / 4)


@pytest.mark.parametrize("apart", [1.0, 0.1, 0.02, 1e-3, 1e-7])
@pytest.mark.parametrize("scale", [1.0, 1e-90, 1e90])
def test_the_triangle_is_that_of_a_qr_factorisation_however_close_the_columns(apart, scale):
    x, z, y = FRAME[["x", "z", "y"]].to_numpy().T
    columns = np.column_stack([x, scale * (x + apart * z), y])
    expected = np.linalg.qr(columns, mode="r").diagonal()
    found = full_rank_triangle(columns, ["a", "b", "c"]).diagonal()
    np.testing.assert_allclose(abs(found), abs(expected), rtol=1e-11)
