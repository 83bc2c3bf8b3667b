"""The durations and value labels of Stata, SAS and SPSS."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import close, same_fit, table

import mejax as mj

SECONDS = [30.0, 200_000.0, np.nan, 1_000_000.0]


@pytest.mark.parametrize(
    ("name", "write", "display", "per_second"),
    [
        ("a.sav", pyreadstat.write_sav, "DTIME11", 1),
        ("a.sav", pyreadstat.write_sav, "TIME8", 1),
        ("a.xpt", pyreadstat.write_xport, "TIME8.", 1),
        ("a.dta", pyreadstat.write_dta, "%tcHH:MM:SS", 1000),
    ],
)
def test_a_duration_keeps_its_whole_days(tmp_path, name, write, display, per_second):
    rows = pd.DataFrame({"t": np.multiply(SECONDS, per_second), "y": 1.0})
    write(rows, str(tmp_path / name), variable_format={"t": display})
    close(mj.read_table(tmp_path / name)["t"].dt.total_seconds(), SECONDS, equal_nan=True)


FRAME = table()[["y", "x", "id", "visit"]]
FRAME = FRAME.assign(month=FRAME["visit"].map({0: 0, 1: 1, 2: 3, 3: 6}), town=FRAME["id"] // 4)


@pytest.fixture(params=[(".dta", pyreadstat.write_dta), (".sav", pyreadstat.write_sav)])
def labelled(request, tmp_path):
    suffix, write = request.param
    labels = {
        "month": {code: f"month {code}" for code in (0, 1, 3, 6)},
        "town": {code: f"place {code % 12}" for code in range(25)},
    }
    write(FRAME, str(tmp_path / f"a{suffix}"), variable_value_labels=labels)
    return tmp_path / f"a{suffix}"


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "id", "time": "month", "corr": "ar1"},
        {"cluster": "town"},
        {"cluster": "id", "strata": "town"},
        {"weights": "month"},
    ],
)
def test_a_role_takes_the_codes_behind_value_labels(labelled, options):
    same_fit(mj.fit("y ~ x", labelled, **options), mj.fit("y ~ x", FRAME, **options))
    some = mj.read_table(labelled).query("x > -1").sort_values("y")
    same_fit(mj.fit("y ~ x", some, **options), mj.fit("y ~ x", FRAME.query("x > -1"), **options))


def test_groups_with_one_label_stay_apart_and_are_named_by_their_codes(labelled):
    groups = mj.fit("y ~ x", labelled, by="town").reset_index()
    close(groups["estimate"], mj.fit("y ~ x", FRAME, by="town")["estimate"])
    assert "place 0 (12)" in set(groups["town"])


def test_codes_that_are_merged_or_lost_are_mentioned(labelled):
    assert "share a label" in " ".join(str(mj.fit("y ~ town", labelled)).split())
    shuffled = mj.read_table(labelled).sort_values("y").reset_index(drop=True)
    with pytest.warns(mj.MejaxWarning) as said:
        mj.fit("y ~ x", shuffled, cluster="town")
    assert "not the file's codes" in str(said[0].message)


def test_a_table_that_was_read_can_be_saved_as_parquet(labelled, tmp_path):
    mj.read_table(labelled).to_parquet(tmp_path / "a.parquet")
    close(mj.read_table(tmp_path / "a.parquet")["y"], FRAME["y"])
