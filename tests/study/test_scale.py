"""Dask, several devices, and what can be shown of a GPU without one."""

import importlib
import json
import os
import re
import signal
import threading
import time

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from support import close, counts_design, python, quadratic_design

import mejax as mj
from mejax import designs
from mejax._jax import seed_words
from mejax.cli import main
from mejax.study.on_devices import replicate_program
from mejax.tracing import Arguments


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "processes": True,
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_custom_code_runs_on_dask_and_is_traced_once(client, tmp_path):
    def psi(m, y):
        with (tmp_path / str(os.getpid())).open("a") as log:
            log.write("traced\n")
        return y - m

    study = (
        designs.Custom(jax.random.exponential, 1.0),
        {"mean": mj.Estimator(psi, 0.0)},
        2000,
        3000,
    )
    remote = mj.simulate(*study, client=client)
    assert {path.read_text() for path in tmp_path.iterdir()} == {"traced\n"} and not (
        tmp_path / str(os.getpid())
    ).exists()
    close(remote.params["mean"], mj.simulate(*study).params["mean"], 1e-12)
    y = np.random.default_rng(0).normal(size=(5000, 20))
    close(
        mj.estimate_batch(lambda m, y: y - m, 0.0, y, client=client).params, y.mean(axis=1), 1e-10
    )


def test_a_python_function_runs_on_dask(client):
    def theirs(y, rng):
        if y[0] > 2:
            raise ValueError("too large")
        return {"estimate": y.mean() + rng.normal(), "process": os.getpid()}

    study = (designs.Custom(jax.random.exponential, 1.0), [theirs], 20, 60)
    remote = mj.simulate(*study, client=client)
    local = mj.simulate(*study)
    assert os.getpid() not in remote.statistics["theirs"]["process"]
    assert remote.table().equals(local.table())
    assert remote.failures()["message"].tolist() == ["ValueError: too large"]
    with pytest.raises(mj.InputError, match=r"(?s)Traceback.*ZeroDivisionError"):
        mj.simulate(study[0], {"m": lambda y: 1 / 0}, 20, 10_000, client=client)


def test_a_worker_does_not_run_an_older_copy_of_a_python_function(client, tmp_path, monkeypatch):
    module = tmp_path / "edited_method.py"
    source = "def value(): return {}\ndef method(y): return dict(estimate=value())"
    module.write_text(source.format(1))
    client.run(exec, f"import sys; sys.path.append({str(tmp_path)!r}); import edited_method", {})
    module.write_text(source.format(22))
    monkeypatch.syspath_prepend(tmp_path)
    method = importlib.import_module("edited_method").method
    study = mj.simulate(designs.Custom(jax.random.exponential, 1.0), method, 20, 2, client=client)
    assert study.params["method"].tolist() == [[22], [22]]


def test_a_worker_can_die(client, tmp_path):
    victim, killed = next(iter(client.run(os.getpid).values())), []

    def kill():
        while not list(tmp_path.glob("chunk-*")):
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        killed.append(len(list(tmp_path.glob("chunk-*"))))

    threading.Thread(target=kill, daemon=True).start()
    study = (counts_design(), ["cs"], 2000, 20_000)
    remote = mj.simulate(*study, client=client, out=tmp_path)
    assert killed[0] < len(list(tmp_path.glob("chunk-*")))
    close(remote.params["cs"], mj.simulate(*study, workers=1).params["cs"], 1e-12)


STUDY = """
import sys, numpy as np, jax, mejax as mj
from support import counts_design
assert jax.device_count() == int(sys.argv[2])
compile_ = jax.stages.Lowered.compile
def without_communication(lowered):
    compiled = compile_(lowered)
    assert "while" in compiled.as_text() and "all-reduce" not in compiled.as_text()
    return compiled
jax.stages.Lowered.compile = without_communication
study = mj.simulate(counts_design(), ["cs", "qs"], 300, 30, backend="xla")
batch = mj.estimate_batch(lambda m, y: y - m, 0.0, np.arange(21.0).reshape(7, 3), backend="xla")
np.savez(sys.argv[1], params=study.params["qs"], se=study.se["qs"], batch=batch.params)
"""


def test_several_devices_agree_with_one_and_do_not_communicate(tmp_path):
    python(f"import chex; chex.set_n_cpu_devices(4)\n{STUDY}", tmp_path / "out.npz", 4)
    found, study = np.load(tmp_path / "out.npz"), mj.simulate(counts_design(), ["qs"], 300, 30)
    close([found["params"], found["se"]], [study.params["qs"], study.se["qs"]], 1e-9)
    close(found["batch"], np.arange(1, 21, 3))


@pytest.mark.parametrize(
    ("design", "method"),
    [(counts_design(), "cpn"), (quadratic_design(), "qs"), (designs.PartiallyLinear(), "profile")],
)
def test_the_device_program_lowers_for_cuda_with_no_callback(design, method):
    estimators = [design.estimator(method)]
    program = jax.jit(jax.vmap(replicate_program(design, estimators, 100), (None, None, 0)))
    values = Arguments.of((design, [e.args for e in estimators])).values
    text = jax.export.export(program, platforms=["cuda"])(
        values, seed_words(0), np.arange(4, dtype=np.uint32)
    ).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(name.startswith("cu") for name in calls), calls


FLOAT32 = """
import sys, numpy as np, jax, mejax as mj
from support import counts_design, quadratic_design
assert not jax.config.jax_enable_x64
out = {}
for name, design in (("counts", counts_design()), ("quadratic", quadratic_design())):
    study = mj.simulate(design, ["cs"], 2000, 20)
    out[name] = np.array([study.params["cs"], study.se["cs"]])
    out |= {f"{name}_{k}": np.array([study.data(i)[k] for i in range(20)]) for k in "yw"}
np.savez(sys.argv[1], **out)
"""


def test_float32_is_within_a_small_part_of_a_standard_error(tmp_path):
    python(FLOAT32, tmp_path / "out.npz", env={"JAX_ENABLE_X64": "0"})
    found = np.load(tmp_path / "out.npz")
    for name, formula, family in (
        ("counts", "y ~ me(w, var=0.3)", "poisson"),
        ("quadratic", "y ~ me(w, var=0.3, degree=2)", "gaussian"),
    ):
        assert found[f"{name}_w"].dtype == np.float32
        for i in range(20):
            fit = mj.fit(formula, {k: found[f"{name}_{k}"][i].ravel() for k in "yw"}, family=family)
            assert (
                abs(found[name][:, i] - [fit.params, fit.bse]) < 0.002 * fit.bse.to_numpy()
            ).all()


def test_the_command_runs_on_a_scheduler(client):
    args = ["simulate", "polynomial", "--reps", "40", "--methods", "cs", "--format", "json"]
    local, remote = (
        json.loads(CliRunner().invoke(main, args + extra).stdout)
        for extra in ([], ["--scheduler", client.scheduler.address])
    )
    close([row["bias"] for row in remote], [row["bias"] for row in local], 1e-8, 1e-12)
