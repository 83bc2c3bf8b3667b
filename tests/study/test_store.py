import errno
import json
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from filelock import FileLock
from support import HERE, ROOT, close, counts_design

import mejax as mj
from mejax import designs
from mejax.study import store


def run(out=None, reps=400, **options):
    return mj.simulate(
        **{
            "design": counts_design(),
            "methods": ["naive", "cs"],
            "n": 2000,
            "reps": reps,
            "out": out,
        }
        | options
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same(a, b):
    for field in ("params", "se", "status"):
        np.testing.assert_array_equal(getattr(a, field)["cs"], getattr(b, field)["cs"])


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_run_resumes_to_the_same_results(tmp_path, stop):
    code = """
import sys
from support import *
import mejax as mj
mj.simulate(counts_design(), ['naive', 'cs'], 2000, 20000, out=sys.argv[1])
"""
    child = subprocess.Popen(
        [
            sys.executable,
            "-c",
            f"import sys; sys.path[:0] = {[str(HERE), str(ROOT)]}; {code}",
            tmp_path,
        ],
        stderr=subprocess.DEVNULL,
    )
    while not list(tmp_path.glob("chunk-*")) and child.poll() is None:
        time.sleep(0.01)
    child.send_signal(stop)
    child.wait()
    with pytest.warns(mj.MejaxWarning, match="unfinished"):
        assert 0 < (mj.Study.load(tmp_path).status["cs"] == 0).sum() < 20_000
    assert_same(run(tmp_path, 20_000), run(reps=20_000))


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    calls = iter(range(10**6))

    def fsync(descriptor):
        if next(calls) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("os.fsync", fsync)
        run(tmp_path)
    assert len(list(tmp_path.glob("chunk-*"))) == 2 and not list(tmp_path.glob("*.partial"))
    assert_same(run(tmp_path), run())


def test_more_reps_extend_a_study_and_fewer_lose_nothing(tmp_path):
    run(tmp_path, 300)
    before = contents(tmp_path)
    assert_same(run(tmp_path, 500), run(reps=500))
    assert all(
        contents(tmp_path)[name] == value
        for name, value in before.items()
        if name.startswith("chunk")
    )
    assert len(run(tmp_path, 100).params["cs"]) == 100
    assert mj.Study.load(tmp_path).summary().equals(run(reps=500).summary())


@pytest.mark.parametrize(
    "damage", [lambda b: b[:100], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:], lambda b: b""]
)
def test_a_damaged_chunk_is_recomputed(tmp_path, damage):
    whole, path = run(tmp_path), min(tmp_path.glob("chunk-*"))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(mj.MejaxWarning, match="damaged"):
        assert_same(run(tmp_path), whole)
    assert_same(mj.Study.load(tmp_path), whole)


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"n": 100}, {"design": counts_design(0.31)}, {"methods": ["cs"]}]
)
def test_a_different_study_is_refused_and_left_alone(tmp_path, change):
    run(tmp_path, 20)
    before = contents(tmp_path)
    with pytest.raises(mj.InputError, match="different study"):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_changed_function_is_a_different_study(tmp_path):
    def custom(scale):
        return {
            "design": designs.Custom(lambda key: scale * jax.random.normal(key), 0.0),
            "methods": {"m": mj.Estimator(lambda m, y: y - m, 0.0)},
        }

    run(tmp_path, 10, **custom(1.0))
    assert run(tmp_path, 20, **custom(1.0)).reps == 20
    with pytest.raises(mj.InputError, match="has changed"):
        run(tmp_path, 30, **custom(1.01))
    with pytest.raises(mj.InputError, match="source="):
        mj.Study.load(tmp_path).data(0)


def test_a_folder_in_use_or_with_other_files_is_refused(tmp_path):
    with FileLock(tmp_path / store.LOCK), pytest.raises(mj.InputError, match="Another run"):
        run(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(mj.InputError, match="other files"):
        run(tmp_path)


def test_the_version_1_fixture_opens_and_extends(tmp_path):
    folder = shutil.copytree(HERE / "study" / "saved_v1", tmp_path / "study")
    study, manifest = mj.Study.load(folder), json.loads((folder / "study.json").read_text())
    assert manifest["version"] == 1 and study.seed == 7 and "jax" in manifest["packages"][0]
    saved = np.load(min(folder.glob("chunk-0001-*")), allow_pickle=False)["params"]
    close(study.select("var=0.3").params["cs"], saved[1], 0)
    close(np.polyfit(*(study.data(4, "var=0.3")[k] for k in "wy"), 2)[::-1], saved[0, 4])
    assert study.summary()["asymptotic_sd"].notna().all()
    longer = mj.simulate(
        **mj.read_study(HERE / "study" / "saved_v1.toml") | {"reps": 15}, out=folder
    )
    close(longer.params["cs"][:, :10], study.params["cs"], 0)
    (folder / "study.json").write_text(json.dumps(manifest | {"version": 99}))
    with pytest.raises(mj.InputError, match="version 99"):
        mj.Study.load(folder)


def test_a_spatial_study_from_before_the_floor_goes_on_without_it(tmp_path):
    folder = shutil.copytree(HERE / "study" / "saved_spatial_v1", tmp_path / "study")
    saved, options = mj.Study.load(folder), {"methods": ["two_stage"], "n": 100, "reps": 8}
    with pytest.warns(mj.MejaxWarning, match="began without the floor"):
        longer = mj.simulate(designs.Spatial(x_range=1), out=folder, **options)
    close(longer.params["two_stage"][:5], saved.params["two_stage"], 0)
    plain = mj.simulate(designs.Spatial(x_range=1, floor=False), **options)
    close(longer.params["two_stage"], plain.params["two_stage"], 1e-6)
