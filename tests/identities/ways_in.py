"""Identities of files, edits, pickles, the command, workers and back ends."""

import json
import pickle
from dataclasses import replace

import pandas as pd
import pyarrow
import pyreadstat
import pytest
from click.testing import CliRunner
from support import python

from identities.judge import (
    require_same,
)
from identities.models import Model
from identities.outputs import (
    Refusal,
    flattened,
    heard,
    offered,
    outputs,
)
from identities.pool import FUZZ, for_models, original
from identities.tables import VISITS, as_arrays
from mejax.cli import main

LEVELS = {0: "low", 1: "middle", 2: "high"}
VALUE_LABELS = {
    "g": LEVELS,
    "visit": {month: f"month {month}" for month in VISITS},
    "stratum": {code: f"region {code}" for code in range(5)},
    "unit": {code: f"town {code % 20}" for code in range(30)},  # two towns may have one name
}


def written(case, folder, suffix, write):
    """Return the case with each of its tables replaced by the path of a file."""

    def to_file(table):
        path = str(folder / f"{len(table)}{suffix}")
        write(table, path)
        return path

    return case.with_tables(to_file)


@for_models()
@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_a_file_with_value_labels_equals_the_table_in_memory(case, suffix, tmp_path):
    def with_levels(table):
        levels = pd.Categorical(table["g"].map(LEVELS), list(LEVELS.values()), ordered=True)
        return table.assign(g=levels)

    def write(table, path):
        writer = pyreadstat.write_dta if suffix == ".dta" else pyreadstat.write_sav
        writer(table, path, variable_value_labels=VALUE_LABELS)

    case = replace(case, new=with_levels(case.new))
    require_same(
        f"a {suffix} file with labels equals the table in memory",
        case,
        outputs(written(case, tmp_path, suffix, write)),
        outputs(case.with_tables(with_levels)),
    )


@for_models()
@pytest.mark.parametrize("kind", ["frame", "arrays"])
def test_editing_the_table_leaves_the_fit_alone(case, kind):
    # Without gaps no row is dropped, so nothing forces a copy.
    case = case.with_tables(lambda table: table.dropna(subset="z").reset_index(drop=True))
    edited = case.with_tables(pd.DataFrame.copy if kind == "frame" else as_arrays)
    fit, said = heard(edited.fit)

    def reverse_in_place(table):
        for name in list(table):
            if kind == "frame":
                table.loc[:, name] = table[name].to_numpy()[::-1].copy()
            else:
                table[name][:] = table[name][::-1].copy()

    edited.with_tables(reverse_in_place)
    found = offered(fit, case) | flattened("warnings", said)
    require_same(
        "a fit after its table is edited equals the fit before", case, found, outputs(case)
    )


@for_models()
def test_a_pickled_fit_equals_the_fit(case):
    fit, said = heard(case.fit)
    found = offered(pickle.loads(pickle.dumps(fit)), case) | flattened("warnings", said)
    require_same("a pickled fit equals the fit", case, found, original(case.model))


@for_models()
def test_an_arrow_table_equals_the_frame(case):
    arrow = case.with_tables(lambda table: pyarrow.table(as_arrays(table)))
    fit, said = heard(arrow.fit)
    found = offered(fit, case) | flattened("warnings", said)
    require_same("an Arrow table equals the frame", case, found, original(case.model))


@for_models()
def test_the_command_equals_fit(case, tmp_path):
    files = written(case, tmp_path, ".csv", lambda table, path: table.to_csv(path, index=False))
    arguments = ["fit", files.table, case.formula, "--format", "json"]
    for name, value in files.options.items():
        arguments += [f"--{name.replace('_', '-')}", value]
    done, _ = heard(lambda: CliRunner().invoke(main, arguments))
    fit, _ = heard(case.fit)
    found = {"converged": done.exit_code == 0}
    expected = {"converged": not isinstance(fit, Refusal)}
    if found["converged"] and expected["converged"]:
        printed = json.loads(done.stdout)
        for name in ("params", "bse", "pvalues", "nobs", "dropped", "method", "cov_type"):
            value = getattr(fit, name)
            found[name] = printed[name]
            expected[name] = value.to_dict() if isinstance(value, pd.Series) else value
    identity = "the command on a CSV file equals fit"
    require_same(identity, case, flattened("fit", found), flattened("fit", expected))


@for_models(
    lambda model: not model.is_smooth and model.measurement != "excessive",
    in_ci=[Model("binomial", "replicates", cov_type="HC3"), Model("cox", "variance")],
)
def test_the_number_of_workers_does_not_matter(case):
    fit, _ = heard(case.fit)
    # Enough resamples for several chunks, which are smaller where the rows depend on each other.
    reps = 150 if "Surv" in case.formula or "corr" in case.options else 1100
    alone, _ = heard(lambda: fit.bootstrap(reps, workers=1))
    shared, _ = heard(lambda: fit.bootstrap(reps, workers=3))
    identity = "three workers equal one"
    require_same(identity, case, flattened("bootstrap", shared), flattened("bootstrap", alone))


ON_XLA = """
import pickle, sys
from pathlib import Path
from identities.outputs import heard, outputs
path = Path(sys.argv[1])
case = pickle.loads(path.read_bytes())
assert getattr(heard(case.fit)[0], "backend", "xla") == "xla"
path.write_bytes(pickle.dumps(outputs(case, skip=sys.argv[2:])))
"""


@for_models(in_ci=[Model("binomial", "replicates", cov_type="HC3")])
def test_xla_equals_the_native_back_end(case, tmp_path):
    path = tmp_path / "case.pickle"
    path.write_bytes(pickle.dumps(case))
    skip = [] if FUZZ else ["bootstrap", "sensitivity"]  # each is a long compilation
    python(ON_XLA, path, *skip, env={"MEJAX_NATIVE": "0"})
    found = pickle.loads(path.read_bytes())
    require_same(
        "XLA equals the native back end", case, found, original(case.model), apart_from=skip
    )
