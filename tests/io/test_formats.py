"""Dates, the files of statistical packages, and compressed files."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import close

import mejax as mj


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv"])
def test_dates_in_a_file_are_dates(rng, tmp_path, name):
    d = pd.DataFrame(
        {
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, 60), "D"),
            "y": rng.normal(size=60),
        }
    )
    (d.to_excel if name.endswith("x") else d.to_csv)(tmp_path / name, index=False)
    assert mj.fit("y ~ day", tmp_path / name).params.to_numpy() == pytest.approx(
        mj.fit("y ~ day", d).params.to_numpy()
    )


def test_a_stata_year_is_a_year(tmp_path):
    years = pd.to_datetime(["2019", "2020", "2021", "2022"])
    pd.DataFrame({"t": years, "y": [1, 2, 3.1, 4]}).to_stata(
        tmp_path / "a.dta", write_index=False, convert_dates={"t": "ty"}
    )
    assert mj.fit("y ~ t", tmp_path / "a.dta").params["t"] == pytest.approx(1.01)


def write(d, path):
    if path.name in ("v5.xpt", "v8.xpt", "a.sav"):
        if path.suffix == ".sav":
            return pyreadstat.write_sav(d, path)
        return pyreadstat.write_xport(
            d[["x", "y", "note"]], path, file_format_version=int(path.name[1])
        )
    if path.name == "labels.dta":
        return d.to_stata(
            path, write_index=False, value_labels={"k": {0: "none", 1: "other", 2: "other"}}
        )
    if path.name == "index.parquet":
        return d.set_index("x").to_parquet(path)
    return (d.rename(columns=str.upper) if path.name == "upper.csv" else d).to_csv(
        path, index=False
    )


@pytest.mark.parametrize(
    "name",
    [
        "v5.xpt",
        "v8.xpt",
        "a.sav",
        "labels.dta",
        "index.parquet",
        "a.csv.gz",
        "a.csv.zip",
        "upper.csv",
    ],
)
def test_an_ordinary_file_is_read_whole(rng, tmp_path, name):
    d = pd.DataFrame(
        {
            "x": rng.normal(size=40),
            "y": rng.normal(size=40),
            "k": rng.integers(0, 3, 40),
            "note": ["12345678"] + [""] * 39,
        }
    )
    write(d, tmp_path / name)
    with warnings.catch_warnings(action="ignore"):
        fit = mj.fit("y ~ x", tmp_path / name)
    assert fit.nobs == 40 and fit.params.iloc[1] == pytest.approx(np.polyfit(d.x, d.y, 1)[0])


def test_a_no_break_space_is_a_space(tmp_path):
    (tmp_path / "a.csv").write_text(
        "town,y\nOld Mill,1\nOld\xa0Mill,2\nEaston,4\nEaston,6\n", encoding="utf-8"
    )
    assert len(mj.fit("y ~ town", tmp_path / "a.csv").params) == 2


def test_a_compressed_file_has_a_limit(tmp_path, monkeypatch):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"x,y\n" + b"1,2\n" * 10**6))
    monkeypatch.setattr("mejax.io.archives.MAX_UNPACKED", 2**20)
    with pytest.raises(mj.InputError, match="unpacks to more than"):
        mj.read_table(tmp_path / "a.csv.gz")


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%Y %H:%M", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y"]
)
def test_dates_that_can_be_read_in_one_way_only(tmp_path, form):
    days = pd.to_datetime(["2020-02-01", "2021-11-30", None, "2019-05-07"])
    pd.DataFrame({"day": days.strftime(form), "y": range(4)}).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert mj.read_table(tmp_path / "a.csv")["day"].tolist() == days.tolist()


def test_dates_that_can_be_read_in_two_ways_are_refused_if_used(tmp_path):
    (tmp_path / "a.csv").write_text("day,y\n01/02/2020,1\n01/03/2020,3\n01/02/2020,2\n")
    with pytest.raises(mj.InputError, match="the day or the month first"):
        mj.fit("y ~ day", tmp_path / "a.csv")
    close(mj.fit("y ~ C(day)", tmp_path / "a.csv").params, [1.5, 1.5])
