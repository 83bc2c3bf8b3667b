import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import HERE

import mejax as mj
from mejax.study.files import _NAMED, named_studies

TEXT = (HERE / "study" / "saved_v1.toml").read_text()


def read(folder, text, encoding="utf-8"):
    (folder / "study.toml").write_text(text, encoding)
    return mj.read_study(folder / "study.toml")


def test_a_grid_is_the_product_of_its_lists(tmp_path):
    settings = read(
        tmp_path, TEXT.replace("n = 100\n", "") + '"beta.2" = [0, 1, 2]\nn = [50, 80]', "utf-16"
    )
    design = settings["design"]["var=0.1, beta.2=2"]
    assert len(settings["design"]) == 6 and settings["n"] == [50, 80]
    assert (design.beta.tolist(), design.error.var) == ([1, -0.5, 2], 0.1)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("reps", "rep", "'rep'. Did you mean 'reps'"),
        ("noise_var", "noise_variance", "Did you mean 'noise_var'"),
        ("mean =", "men =", "design.x: 'men'. Did you mean 'mean'"),
        ("error.var", "eror.var", "Did you mean 'error'"),
        ("error.var", "error.vr", "Did you mean 'var'"),
        ('"Polynomial"', '"Custom"', "Unknown model"),
        ('"cs"', "\"__import__('os')\"", "Unknown method"),
        ("0.1, 0.3", "0.1, -0.3", "zero or more"),
        ("version = 1", "version = 2", "version 2"),
        ("[grid]", "[grid", "not valid TOML"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, words):
    with pytest.raises(mj.InputError, match=words):
        read(tmp_path, TEXT.replace(old, new))


VALUES = [
    "0",
    "-1",
    "nan",
    "inf",
    "1e400",
    "9" * 30,
    "true",
    '""',
    '"GLM"',
    '"Zero"',
    "[]",
    "[[]]",
    "[1, [2]]",
    '["a"]',
    "{}",
    '{ law = "Zero" }',
    '{ law = "Independent", parts = 1 }',
    "2020-01-01",
    "[{}]",
    "[true]",
    "[0.5, 0.5]",
    "1e300",
]
KEYS = """n reps seed methods nuisance design grid family link info readings missing knots visits z
    error smooth_x dispersion""".split()


@given(st.sampled_from(named_studies()), st.data())
def test_a_mangled_file_is_read_or_refused(tmp_path_factory, name, data):
    text = (_NAMED / f"{name}.toml").read_text()
    for _ in range(data.draw(st.integers(1, 3))):
        start, stop = data.draw(
            st.sampled_from(
                [
                    m.span()
                    for m in re.finditer(r'(?<== )(\[[^{\n]*\]|[^,}\n]+)|-?[\d.]+|"\w+"|\n', text)
                ]
            )
        )
        value = data.draw(st.sampled_from(VALUES))
        value = (
            f"\n{data.draw(st.sampled_from(KEYS))} = {value}\n" if text[start] == "\n" else value
        )
        text = text[:start] + value + text[stop:]
    try:
        assert read(tmp_path_factory.getbasetemp(), text)["design"]
    except mj.InputError as error:
        assert str(error)


def test_a_number_too_large_to_square_is_refused(tmp_path):
    text = (_NAMED / "partially-linear.toml").read_text().replace("sd = 0.5", "sd = 1e300")
    with pytest.raises(mj.InputError, match="sd of Laplace must be below 1e150"):
        read(tmp_path, text)
