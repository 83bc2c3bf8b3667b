import io
import struct
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, same_fit

import mejax as mj

FRAME = pd.DataFrame(
    {
        "y": [1.5, 2.25, -0.5, 4.0, 3.125, 0.0, 2.5, 6.5],
        "dose": [1200.5, 980.0, 15000.25, np.nan, 430.0, 2500.0, 1e6, 12.0],
        "région": ["nord", "côte", "nord", "côte", "est", "est", "nord", "est"],
    }
)
FORMULA = "y ~ log(dose) + région"
BASE = mj.fit(FORMULA, FRAME)
CSV = FRAME.to_csv(index=False, lineterminator="\n")
GROUPED = FRAME.assign(dose=FRAME["dose"].map("{:,.2f}".format, na_action="ignore"))
VARIANTS = {
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.replace(",", "\t").encode("utf-16"),
    "utf16 with no mark": CSV.encode("utf-16-be"),
    "accents apart": unicodedata.normalize("NFD", CSV).encode(),
    "one accent apart": CSV.replace("ô", "o\u0302", 1).encode(),
    "crlf": CSV.replace("\n", "\r\n").encode(),
    "cr": CSV.replace("\n", "\r").encode(),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=",").encode(),
    "thousands": GROUPED.to_csv(index=False).encode(),
    "european thousands": GROUPED.to_csv(index=False, sep=";")
    .translate(str.maketrans(".,", ",."))
    .encode(),
    "spaced thousands": GROUPED.to_csv(index=False, sep=";")
    .translate(str.maketrans(".,", ",\u202f"))
    .encode(),
    "declared separator": ("sep=|\n" + CSV.replace(",", "|")).encode(),
    "title": ("Trial 7, final export\n\n" + CSV).encode(),
    "padded title": ("Trial 7,,\nExported,2024,\n,,\n" + CSV).encode(),
    "empty rows": ("\n" + CSV.replace("\n", "\n,,\n\n")).encode(),
    "spaces": CSV.replace(",", " , ").replace("\n", "\u00a0\n ").encode(),
    "row names": FRAME.to_csv().encode(),
    **{
        f"missing {mark}": FRAME.to_csv(index=False, na_rep=mark).encode()
        for mark in ("NA", ".", "#N/A")
    },
}


def saved(folder, content, name="data.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it(tmp_path, name):
    fit = mj.fit(FORMULA, saved(tmp_path, VARIANTS[name]))
    same_fit(fit, BASE, 1e-12)
    assert list(fit.params.index) == list(BASE.params.index) and fit.dropped == {"missing dose": 1}


def test_a_code_page_and_a_total_row_are_reported(tmp_path):
    for content, words in (
        (CSV.encode("cp1252"), "--encoding"),
        (CSV + "Total,1.5,nord\n", "summary row"),
    ):
        with pytest.warns(mj.MejaxWarning, match=words):
            same_fit(mj.fit(FORMULA, saved(tmp_path, content)), BASE)


def test_tables_in_memory():
    nullable = FRAME.convert_dtypes().astype({"région": "category"})
    for data in (
        nullable,
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        pa.table(FRAME),
        FRAME.to_dict("list"),
    ):
        same_fit(mj.fit(FORMULA, data), BASE, 1e-12)


def test_polars_tables():
    import polars as pl  # here, so that the other tests run where Polars cannot be loaded

    nullable = FRAME.convert_dtypes().astype({"région": "category"})
    for data in (pl.from_pandas(FRAME), pl.from_pandas(nullable).lazy()):
        same_fit(mj.fit(FORMULA, data), BASE, 1e-12)


def test_binary_files(tmp_path):
    FRAME.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.astype({"région": "category"}).to_stata(tmp_path / "a.dta", version=118)
    for name in ("a.xlsx", "a.parquet", "a.dta"):
        same_fit(mj.fit(FORMULA, tmp_path / name), BASE, 1e-12)
        with pytest.raises(mj.InputError, match="not a readable"):
            mj.read_table(saved(tmp_path, (tmp_path / name).read_bytes()[:300], name))


def test_a_partly_labelled_stata_number_stays_a_number(tmp_path):
    pd.DataFrame({"age": [20, 30, 99]}).to_stata(
        tmp_path / "a.dta", value_labels={"age": {99: "refused"}}
    )
    with pytest.warns(mj.MejaxWarning, match="99.*refused"):
        assert mj.read_table(tmp_path / "a.dta")["age"].tolist() == [20, 30, 99]


def test_sas_transport(tmp_path):
    def header(kind, numbers="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}  ".encode()

    def padded(content):
        return content + b" " * (-len(content) % 80)

    stamp = "01JAN20:00:00:00"
    names = b"".join(
        struct.pack(
            ">hhhh8s40s8shhh2s8shhl52s",
            1,
            0,
            8,
            i + 1,
            name,
            b"",
            b"",
            0,
            0,
            0,
            b"",
            b"",
            0,
            0,
            8 * i,
            b"",
        )
        for i, name in enumerate((b"X       ", b"Y       "))
    )
    cells = bytes.fromhex(
        "".join(word.ljust(16, "0") for word in ("4110", "00", "4128", "2e", "c110", "4130"))
    )
    content = b"".join(
        [
            header("LIBRARY"),
            f"{'SAS     SAS     SASLIB  9.4     Linux':64}{stamp}".encode(),
            padded(stamp.encode()),
            header("MEMBER", "000000000000000001600000000140"),
            header("DSCRPTR"),
            f"{'SAS     DATA    SASDATA 9.4     Linux':64}{stamp}".encode(),
            padded(stamp.encode()),
            header("NAMESTR", "0000000002" + "0" * 20),
            padded(names),
            header("OBS"),
            padded(cells),
        ]
    )
    close(
        mj.read_table(saved(tmp_path, content, "a.xpt")),
        [[1, 0], [2.5, np.nan], [-1, 3]],
        0,
        equal_nan=True,
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("y;x\n1;1.234\n2;2.500\n4;3.100\n", "ambiguous.*--decimal"),
        ('y,x\n1,"1,234"\n2,"2,500"\n4,300\n', "ambiguous.*--decimal"),
        ("y;x\n1,5;1,5\n2;<0,1\n4;3,25\n", r"row 2 \(line 3 of the file\) holds the text '<0,1'"),
        ("y,x\n1,2\n2,3,4\n3,5\n", "Line 3 .* has 3 cells"),
        ("y,x,z\n1,2,3\n2,3,4\n3,5", "cut short"),
        ('y,x\n1,2\n2,"3\n3,5\n4,4\n', "quote"),
        ("y,x,x\n1,2,3\n2,3,5\n", "duplicate"),
        ("1,2\n3,4\n", "no header"),
        ("y,x\n", "no rows"),
        ("", "no table"),
        (b"\x00\x01\x02binary file of some kind", "not a text table"),
    ],
)
def test_an_unclear_file_is_refused(tmp_path, content, words):
    with pytest.raises(mj.InputError, match=words):
        mj.fit("y ~ x", saved(tmp_path, content))


def test_the_decimal_mark_settles_an_ambiguous_file(tmp_path):
    path = saved(tmp_path, "x;id\n1.234;12345678901234567\n2.500;12345678901234568\n")
    assert mj.read_table(path, decimal=",")["x"].tolist() == [1234, 2500]
    assert mj.read_table(path, decimal=".")["x"].tolist() == [1.234, 2.5]
    assert mj.read_table(path)["id"].nunique() == 2


def _workbook():
    FRAME.to_excel(buffer := io.BytesIO(), index=False)
    return buffer.getvalue()


@settings(max_examples=2 * settings().max_examples)
@given(
    st.sampled_from([*VARIANTS.values(), _workbook(), b""]),
    st.lists(
        st.tuples(
            st.integers(0, 400),
            st.integers(0, 60),
            st.binary(max_size=4)
            | st.sampled_from([b'"', b",", b";", b"\n", b"1e999", b"9" * 400, b" "]),
        ),
        max_size=4,
    ),
)
def test_any_bytes_give_a_fit_or_a_named_error(tmp_path_factory, content, edits):
    for at, length, new in edits:
        content = content[:at] + new + content[at + length :]
    with warnings.catch_warnings(action="ignore", category=mj.MejaxWarning):
        try:
            assert np.isfinite(
                mj.fit("y ~ dose", saved(tmp_path_factory.getbasetemp(), content)).params
            ).all()
        except mj.InputError as error:
            assert str(error)


def test_a_cover_sheet_is_passed_over(tmp_path):
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Trial 7": ["Exported in May"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        FRAME.to_excel(book, sheet_name="Doses", index=False)
        FRAME[:4].to_excel(book, sheet_name="Pilot", index=False)
    with pytest.warns(mj.MejaxWarning, match="'Doses' was read"):
        same_fit(mj.fit(FORMULA, path), BASE)
