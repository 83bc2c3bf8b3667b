"""A compiler that fails its self-test gives one warning, and leaves the work to XLA."""

import numpy as np
import pytest
from support import close

import mejax as mj
from mejax.compiler import Unsupported, attempt, fallback, machine
from mejax.tracing import Once
from mejax.tracing.cache import Recent

# Each changes the source of every kernel, as a faulty code generator might.
SABOTAGE = {
    "arithmetic": ("fmul contract", "fadd contract"),
    "a table of constants": (r"\f0\3f", r"\f0\40"),
    "the C library": ("@sin(", "@cos("),
    "the last rows": ("icmp slt <", "icmp sle <"),
    "sums": ("double -0.0", "double 1.0"),
    "no code at all": ("ret void", "ret nothing"),
}


@pytest.fixture
def sabotage(monkeypatch):
    monkeypatch.setattr(fallback, "_verdict", Once())
    monkeypatch.setattr("mejax.tracing.cache._traces", Recent())
    monkeypatch.setattr("mejax.tracing.programs._programs", Recent())
    load = machine.load

    def replace_in_source(old, new):
        monkeypatch.setattr(machine, "load", lambda source: load(source.replace(old, new)))

    return replace_in_source


def test_a_sound_compiler_passes(sabotage):
    sabotage("ret void", "ret void")
    assert attempt(lambda: "a kernel") == "a kernel"


@pytest.mark.parametrize("fault", SABOTAGE.values(), ids=SABOTAGE)
def test_a_fault_is_found_and_reported_once(fault, sabotage):
    sabotage(*fault)
    with pytest.warns(mj.MejaxWarning, match="self-test") as warned:
        results = [attempt(lambda: "a kernel") for _ in range(2)]
    assert len(warned) == 1
    for result in results:
        assert isinstance(result, Unsupported)
        assert "failed its self-test" in str(result)


def test_a_fit_is_right_though_the_compiler_is_not(sabotage):
    sabotage(*SABOTAGE["sums"])
    y = np.array([0.5, 1.0, 3.0, 4.5])
    with pytest.warns(mj.MejaxWarning, match="self-test"):
        fit = mj.estimate(lambda mean, row: row - mean, 0.0, y)
    assert fit.backend == "xla"
    close(fit.params, y.mean())
