"""The errors for the data sets of `truth`. The sweep draws its own, in `measurements`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.special import expit, softmax

SENSITIVITY, SPECIFICITY = 0.8, 0.9
RATES = f"sensitivity={SENSITIVITY}, specificity={SPECIFICITY}"
MATRIX = [[0.8, 0.1, 0.05], [0.15, 0.8, 0.15], [0.05, 0.1, 0.8]]


def _number(rows, rng):
    return (rows.related + rows.own).to_numpy()[:, None]


def _two_numbers(rows, rng):
    x = _number(rows, rng)[:, 0]
    return np.column_stack([x, 0.3 * rows.related + rng.standard_normal(len(x))])


def _scattered(rows, rng):
    """Berkson error: the truth scatters about the recorded value."""
    return _number(rows, rng) + 0.8 * rows.noise.to_numpy()[:, None]


def _label(rows, rng):
    return (rng.random(len(rows)) < expit(rows.related)).to_numpy(float)[:, None]


def _pick(chances, rng):
    return (rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)


def _three_levels(rows, rng):
    return np.eye(3)[_pick(softmax(np.outer(rows.related, [0, 0.5, 1]), axis=1), rng)][:, 1:]


def _number_and_label(rows, rng):
    label = _label(rows, rng)
    return np.hstack([_number(rows, rng) + 0.6 * label, label])


@dataclass(frozen=True)
class Error:
    VARIANCE: ClassVar[float] = 0.3

    kind: str
    term: str
    observe: Callable  # of (rows, the true values, rng), to new columns
    truth: Callable = _number
    options: dict = field(default_factory=dict)
    of_response: bool = False
    elsewhere: bool = False  # whether the true values are in a validation table

    @property
    def is_label(self):
        return self.term.startswith("mc(") and not self.of_response

    def record(self, rows, x, rng, differential):
        rows = rows.assign(**self.observe(rows, x, rng))
        if differential and "true" in rows and not self.of_response:  # high responses overstate
            high = (rows.y > rows.y.mean()) & (rng.random(len(rows)) < 0.3)
            rows["w"] = np.where(high, 1, rows.w) if self.is_label else rows.w + high
        if "true" in rows and not self.elsewhere:
            sampled = "sampled" in self.options
            rows["chance"] = np.where(rows.y > rows.y.mean(), 0.6, 0.25) if sampled else 0.35
            rows["true"] = rows.true.where(rng.random(len(rows)) < rows.chance)
        return rows


SD = Error.VARIANCE**0.5


def _normal(rows, x, rng):
    return {"w": x[:, 0] + SD * rows.noise}


def _laplace(rows, x, rng):
    return {"w": x[:, 0] + rng.laplace(0, SD / 2**0.5, len(x))}


def _correlated(rows, x, rng):
    second = SD * (0.5 * rows.noise + 0.75**0.5 * rng.standard_normal(len(x)))
    return _normal(rows, x, rng) | {"v": x[:, 1] + second}


def _by_row(rows, x, rng):
    sd = SD * np.where(rows.z > 0, 1.3, 0.7)
    return {"w": x[:, 0] + sd * rows.noise, "sd": sd}


def _repeated(rows, x, rng):
    first, second = (x[:, 0] + 1.3 * SD * e for e in (rows.noise, rng.standard_normal(len(x))))
    return {"w": first, "v": np.where(rows.z < 1, second, np.nan)}


def _with_truth(observe):
    return lambda rows, x, rng: observe(rows, x, rng) | {"true": x[:, 0]}


def _instrumented(rows, x, rng):
    return _normal(rows, x, rng) | {"t": 3 * x[:, 0] + 5 + 1.5 * rng.standard_normal(len(x))}


def _flipped(labels, rng):
    return (rng.random(len(labels)) < np.where(labels, SENSITIVITY, 1 - SPECIFICITY)) + 0


def _wrong_label(rows, x, rng):
    return {"w": _flipped(x[:, 0], rng)}


def _wrong_level(rows, x, rng):
    levels = _pick(np.array(MATRIX).T[(x @ [1, 2]).astype(int)], rng)
    return {"w": np.array(["a", "b", "c"])[levels]}


def _both(rows, x, rng):
    return _normal(rows, x, rng) | {"v": _flipped(x[:, 1], rng)}


def _wrong_outcome(rows, x, rng):
    return {"x": x[:, 0], "w": _flipped(rows.y, rng)}


def _checked_outcome(rows, x, rng):
    return _wrong_outcome(rows, x, rng) | {"true": rows.y}


def _blurred_outcome(rows, x, rng):
    return {"x": x[:, 0], "w": rows.blurred, "true": rows.y}


def _me(says):
    return f"me(w, {says}, name='x')"


def _mc(says):
    return f"mc(w, {says}, name='x')"


ERRORS = {
    "variance": Error("KnownLaw", _me(f"var={Error.VARIANCE}"), _normal),
    "law": Error("KnownLaw", _me(f"law=Laplace(var={Error.VARIANCE})"), _laplace),
    "covariance": Error(
        "KnownLaw",
        "me(w, name='x') + me(v)",
        _correlated,
        _two_numbers,
        {"error_cov": Error.VARIANCE * np.array([[1, 0.5], [0.5, 1]])},
    ),
    "row sd": Error("RowVariance", _me("sd=sd"), _by_row),
    "reliability": Error("Reliability", _me("reliability={r}"), _normal),
    "replicates": Error("Replicates", _me("v"), _repeated),
    "Berkson": Error(
        "Berkson",
        _me("sd=0.8, berkson=True"),
        lambda rows, x, rng: {"w": _number(rows, rng)[:, 0]},
        _scattered,
    ),
    "truth": Error("Validated", _me("truth=true"), _with_truth(_normal)),
    "sampled truth": Error(
        "Validated", _me("truth=true"), _with_truth(_normal), options={"sampled": "chance"}
    ),
    "other table": Error("Borrowed", _me("truth=true"), _with_truth(_normal), elsewhere=True),
    "instrument": Error("Instrumented", _me("instrument=t"), _instrumented),
    "rates": Error("KnownMatrix", _mc(RATES), _wrong_label, _label),
    "matrix": Error("KnownMatrix", _mc(f"matrix={MATRIX}"), _wrong_level, _three_levels),
    "me and mc": Error(
        "KnownMatrix", f"{_me(f'var={Error.VARIANCE}')} + mc(v, {RATES})", _both, _number_and_label
    ),
    "true labels": Error(
        "CheckedLabels", _mc("truth=true"), _with_truth(_wrong_label), _label, {"sampled": "chance"}
    ),
    "labels elsewhere": Error(
        "Borrowed", _mc("truth=true"), _with_truth(_wrong_label), _label, elsewhere=True
    ),
    "outcome rates": Error("KnownMatrix", f"mc(w, {RATES})", _wrong_outcome, of_response=True),
    "true outcomes": Error(
        "CheckedLabels", "mc(w, truth=true)", _checked_outcome, of_response=True
    ),
    "true responses": Error(
        "CheckedResponse", "me(w, truth=true)", _blurred_outcome, of_response=True
    ),
}
