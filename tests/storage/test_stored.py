"""Pickles of every release open, and answer as that release did."""

import copy
import gzip
import json
import pickle
import pickletools
import re
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from identities.tables import simulated

import mejax as mj
from mejax import laws, storage
from mejax.laws._standard import PartlyExactNormal
from mejax.measurement import Measurement
from mejax.storage.plain import from_plain, to_plain
from mejax.storage.tags import FORMS
from storage import others
from storage.fits import FITS, answers, fitted, is_smooth
from storage.layout import layout

HERE = Path(__file__).parent
VERSIONS = sorted(folder.name for folder in HERE.glob("v*"))


@cache
def recorded(version):
    return json.loads((HERE / version / "answers.json").read_text())


def stored(version, name):
    if name == "user_code" and tuple(recorded(version)["python"]) != sys.version_info[:2]:
        pytest.skip("A lambda's code opens only in the Python that pickled it.")
    return gzip.decompress((HERE / version / f"{name}.pickle.gz").read_bytes())


def assert_same(found, expected):
    assert found.keys() >= expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-7, atol=1e-10, err_msg=name)


def texts_in(data):
    return {value for _, value, _ in pickletools.genops(data) if isinstance(value, str)}


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", FITS)
def test_a_stored_fit_answers_as_its_release_did(name, version):
    fit = pickle.loads(stored(version, name))
    again = pickle.loads(pickle.dumps(fit))
    assert_same(answers(again), recorded(version)["answers"][name])
    assert is_smooth(fit) or str(again) == str(fit)


@pytest.mark.parametrize("version", VERSIONS)
def test_other_stored_objects_answer_as_their_release_did(version):
    expected = json.loads((HERE / version / "others.json").read_text())
    assert_same(others.numbers(pickle.loads(stored(version, "others"))), expected)


@pytest.mark.filterwarnings("ignore::mejax.MejaxWarning")  # the tables are small
@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_fit_is_resampled_and_varied_like_a_fresh_one(version):
    fit = pickle.loads(stored(version, "survey"))
    fresh = fitted("survey")
    np.testing.assert_allclose(fit.bootstrap(4).draws, fresh.bootstrap(4).draws, rtol=1e-6)
    pd.testing.assert_frame_equal(
        fit.sensitivity(var=[0.05]).table(), fresh.sensitivity(var=[0.05]).table(), rtol=1e-6
    )


def test_an_old_fit_keeps_a_method_that_is_no_longer_the_default():
    assert pickle.loads(stored("v0.1.0", "checked")).method == "rc"
    assert pickle.loads(stored("v0.2.0", "checked")).method == "projection"


def test_an_old_fit_says_that_it_predicts_the_recorded_response():
    assert "made by mejax 0.1.0" in str(pickle.loads(stored("v0.1.0", "noisy_response")))


@pytest.mark.parametrize("name", FITS)
def test_a_pickle_names_only_the_loader_and_numpy(name):
    texts = texts_in(pickle.dumps(pickle.loads(stored("v0.1.0", name))))
    modules = {text for text in texts if re.match(r"(mejax|pandas|formulaic|jax|ast)\b", text)}
    assert modules == {"mejax.storage"}
    assert ("pickled" in texts) == (name == "user_code")


def test_the_stored_fields_are_those_of_the_latest_files():
    """If this fails, the format has changed. See the docstring of mejax.storage."""
    assert layout() == json.loads((HERE / VERSIONS[-1] / "layout.json").read_text())


def test_every_law_and_measurement_has_a_tag():
    def last_descendants(kind):
        children = [child for child in kind.__subclasses__() if child.__module__[:6] == "mejax."]
        # This one stands in for a normal law only while a study draws.
        children = [child for child in children if child is not PartlyExactNormal]
        return set().union(*map(last_descendants, children)) if children else {kind}

    tagged = {form.kind for form in FORMS.values()}
    assert last_descendants(laws.Law) | last_descendants(Measurement) <= tagged


@pytest.mark.parametrize(
    "law",
    [
        laws.Normal(mean=[1.0, 2.0], cov=[[1.0, 0.2], [0.2, 2.0]]),
        laws.Independent(laws.Zero(), laws.Laplace(sd=0.3), laws.Gumbel(scale=2.0)),
        laws.Independent(laws.Gamma(shape=2.0, scale=3.0), laws.Uniform(low=-1.0, high=2.0)),
        laws.Custom(lambda t, variance: variance * t**2 / 2, args=(0.3,)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_law_comes_back_whole(law):
    again = from_plain(to_plain(law))
    assert vars(again).keys() == vars(law).keys()
    np.testing.assert_array_equal(again.cov, law.cov)
    np.testing.assert_array_equal(again.mean, law.mean)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 8, 2, name="row"),
        pd.Index(["a", None, "c"]),
        pd.Index([(1, 2), "b", 3.5], tupleize_cols=False),
        pd.Index([1, None, 3], dtype="Int64"),
        pd.CategoricalIndex(["b", "a"], ["b", "a", "c"], ordered=True, name="grade"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["site", None]),
        pd.date_range("2020", periods=3, tz="UTC"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_comes_back_whole(index):
    pd.testing.assert_index_equal(from_plain(to_plain(index)), index, exact=True)


def test_copies_and_every_protocol_keep_the_naive_fit_and_a_user_s_attribute():
    fit = mj.fit("y ~ me(w1, var=0.1)", others.TABLE)
    fit.title = {"tag": "first try"}
    both = {"fit": fit, "naive": fit.naive}
    protocols = range(pickle.HIGHEST_PROTOCOL + 1)
    for again in [copy.deepcopy(both), *(pickle.loads(pickle.dumps(both, i)) for i in protocols)]:
        assert again["fit"].title == fit.title
        assert str(again["fit"]) == str(fit)
        assert again["naive"].aic == fit.naive.aic


def test_the_rows_are_stored_once_for_a_fit_and_its_naive_fit():
    fit = mj.fit("y ~ me(w1, var=0.1)", simulated(4000))
    assert len(pickle.dumps(fit)) < 1.1 * len(pickle.dumps(fit.naive))


def test_a_newer_format_is_refused():
    load, (data,) = pickle.loads(stored("v0.2.0", "label")).__reduce__()
    with pytest.raises(mj.InputError, match="by mejax 9.0 in format .* Upgrade mejax"):
        load(data | {"format": storage.FORMAT + 1, "written_by": "9.0"})


def test_no_stored_file_holds_a_path():
    files = list(HERE.glob("v*/*.gz"))
    assert files
    for path in files:
        assert not re.search(
            rb"/(tmp|home|work|Users|usr|opt)/", gzip.decompress(path.read_bytes())
        )
