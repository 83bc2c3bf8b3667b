"""The functions that a formula may call: NumPy's, formulaic's, and some that do what R's do."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS

from .. import laws
from .conform import as_levels

NUMPY = (
    "abs absolute arccos arcsin arcsinh arctan cbrt ceil clip cos exp exp2 expm1 floor log log10 "
    "log1p log2 maximum minimum power round sign sin sqrt square tan tanh where"
).split()
FROM_R = {"ifelse": "where", "pmax": "maximum", "pmin": "minimum", "ceiling": "ceil"}
SUMMARIES = "mean median std min max".split()  # remembered from the fit, for `predict`
SPLINES = "bs cc cr ns".split()
STATEFUL = [*SPLINES, *"center cut poly scale standardize".split()]
FACTORS = ("C", "factor", "as_factor", "relevel")  # their first argument is read as labels
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")


def _labels(values: Any) -> pd.Series:
    inner = values.__wrapped__ if isinstance(values, FactorValues) else values
    return pd.Series(inner).astype("category")


def factor(
    values: Any, levels: Any = None, labels: Any = None, contrasts: Any = None, **options: Any
) -> Any:
    if levels is not None and not (isinstance(levels, list | tuple) and np.ndim(levels) == 1):
        levels, contrasts = labels, levels  # the order of C()
    elif levels is not None or labels is not None:
        values = _labels(values)
        levels = pd.Index(values.cat.categories if levels is None else levels)
        values = as_levels(values, levels)
        if labels is not None:
            if len(labels) != len(levels):
                raise ValueError(f"there are {len(labels)} labels for {len(levels)} levels")
            values = _labels(values.map(lambda x: dict(zip(levels, labels, strict=True)).get(x, x)))
        levels = list(dict.fromkeys(levels if labels is None else labels))
        values = values.cat.remove_unused_categories()
    return TRANSFORMS["C"](values, contrasts, levels=levels, **options)


def relevel(values: Any, ref: Any, _state: dict[str, Any]) -> pd.Series:
    """`ref` is a level, or if no level is equal to it, a position counted from 1."""
    values = _labels(values)
    if "levels" not in _state:
        levels = values.cat.categories
        place = int(as_levels([ref], levels).cat.codes[0])
        if place == len(levels):
            if ref not in range(1, len(levels) + 1):
                raise ValueError(f"{ref!r} is not among the levels {list(levels)}")
            place = int(ref) - 1
        _state["levels"] = levels[[place, *(i for i in range(len(levels)) if i != place)]]
    return as_levels(values, _state["levels"]).cat.remove_unused_categories()


def _interval_names(breaks: np.ndarray, right: bool, closed: bool) -> list[str]:
    digits = next(
        (d for d in range(3, 12) if len({f"{b:.{d}g}" for b in breaks}) == len(breaks)), 12
    )
    ends = [f"{b:.{digits}g}".replace("inf", "Inf") for b in breaks]
    opening, closing = "(]" if right else "[)"
    names = [f"{opening}{a},{b}{closing}" for a, b in pairwise(ends)]
    if closed and right:
        names[0] = f"[{names[0][1:]}"
    elif closed:
        names[-1] = f"{names[-1][:-1]}]"
    return names


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    *,
    _state: dict[str, Any],
) -> Any:
    """Intervals closed on the right. A value outside them all is missing."""
    if "breaks" not in _state:
        if np.ndim(breaks) == 0:
            if not 2 <= breaks <= 1000:
                raise ValueError("the number of intervals must be from 2 to 1000")
            low, high = np.nanmin(x), np.nanmax(x)
            breaks = np.linspace(low, high, int(breaks) + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        _state["breaks"] = np.sort(np.asarray(breaks, float))
    breaks = _state["breaks"]
    places = np.searchsorted(breaks, x, "left" if right else "right") - 1
    if include_lowest:
        places[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    places[places >= len(breaks) - 1] = -1
    if labels is False:
        return np.where(places < 0, np.nan, places + 1.0)
    names = _interval_names(breaks, right, include_lowest) if labels is None else labels
    if len(names) != len(breaks) - 1:
        raise ValueError(f"there are {len(names)} labels for {len(breaks) - 1} intervals")
    return pd.Series(pd.Categorical.from_codes(places, names)).cat.remove_unused_categories()


def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> Any:
    """Natural cubic splines: the B-splines that are straight at, and beyond, the boundary knots."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            count = max((df or 1) - 1 - intercept, 0)
            knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
        _state["knots"] = [low, *np.sort(np.atleast_1d(knots)), high]
    knots = np.array(_state["knots"], float)
    if not knots[0] < knots[1] <= knots[-2] < knots[-1] and len(knots) > 2:
        raise ValueError("a knot lies on the boundary, as happens with many ties. Give knots=")
    basis = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2)[:, not intercept :], 3)
    inside = np.clip(x, knots[0], knots[-1])
    values = basis(inside) + (x - inside)[:, None] * basis(inside, 1)
    straight = np.linalg.qr(basis(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    columns = dict(enumerate((values @ straight).T, 1))
    return FactorValues(columns, kind="numerical", spans_intercept=intercept, drop_field=1)


FUNCTIONS: dict[str, Any] = {
    **{
        f"{np_}{name}": getattr(np, name)
        for name in (*NUMPY, *SUMMARIES, "pi")
        for np_ in ("np.", "")
    },
    **{name: getattr(np, own) for name, own in FROM_R.items()},
    **{name: TRANSFORMS[name] for name in (*STATEFUL, *_CONTRASTS, "C", "I") if name in TRANSFORMS},
    **{f"contr.{name.lower()}": getattr(TRANSFORMS["contr"], name.lower()) for name in _CONTRASTS},
    **{
        f"{prefix}{name}": getattr(laws, name)
        for name in ("Normal", "Laplace", "Gumbel", "Gamma", "Uniform", "Zero")
        for prefix in ("", "laws.")
    },
    "factor": factor,
    "as_factor": factor,
    "relevel": relevel,
    "cut": cut,
    "ns": ns,
    "c": lambda *values: list(values),
    "cbind": lambda *columns: np.column_stack(columns),
    "np.e": np.e,  # a bare e is too like a misspelt column
    "np.inf": np.inf,
    "Inf": np.inf,
    "inf": np.inf,
    "TRUE": True,
    "FALSE": False,
}
