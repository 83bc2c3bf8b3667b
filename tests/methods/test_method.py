"""What a method gets without asking."""

import numpy as np
from support import close

import mejax as mj
from mejax.methods import METHODS, Method


def test_a_method_that_gives_no_pieces_takes_them_from_its_stack(monkeypatch, rng):
    calibration = METHODS["rc"]
    fields = ("title", "assumes", "suits", "stack")
    bare = Method(name="bare", **{name: getattr(calibration, name) for name in fields})
    monkeypatch.setitem(METHODS, "bare", bare)
    x = rng.normal(size=200)
    rows = {"t": rng.exponential(np.exp(-x)), "e": np.ones(200), "w": x + rng.normal(0, 0.5, 200)}
    found, expected = (
        mj.fit("Surv(t, e) ~ me(w, sd=0.5)", rows, method=name).survival({"w": [1.0]}, [0.5])
        for name in ("bare", "rc")
    )
    close(found, expected)
