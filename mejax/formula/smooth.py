"""Read an s() or a spatial() term."""

import ast
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from .._jax import numbers, require
from ..laws import Normal
from ..measurement import Observed
from ..measurement.classical import KnownLaw
from .continuous import read_continuous
from .evaluate import Scope
from .inputs import Inputs
from .noisy import Term, degree_of
from .parse import call_name, keywords

_LONGITUDE = re.compile(r"(.*[_. ])?(lon|long|lng|longitude)([_. ].*)?", re.IGNORECASE)
_LATITUDE = re.compile(r"(.*[_. ])?(lat|latitude)([_. ].*)?", re.IGNORECASE)


@dataclass(frozen=True)
class CurveTerm:
    term: Term
    bandwidth: float | None
    limits: np.ndarray | None


@dataclass(frozen=True, kw_only=True)
class MapTerm:
    names: list[str]
    sites: np.ndarray
    longitude: int | None  # its column, if the coordinates are degrees
    knots: Any
    penalty: np.ndarray  # NaN where it is to be searched for
    floor: bool


def exact_term(name: str, values: np.ndarray) -> Term:
    return Term(name, Observed(values[:, None]), KnownLaw(law=Normal(var=0.0)))


def _options(scope: Scope, node: ast.Call, allowed: tuple[str, ...]) -> dict[str, Any]:
    given = keywords(node, str(call_name(node)), allowed)
    return {name: scope.value(value) for name, value in given.items()}


def read_curve(inputs: Inputs, scope: Scope, node: ast.Call) -> CurveTerm:
    given = _options(scope, node, ("bandwidth", "limits"))
    if len(node.args) != 1 or inputs.noisy:
        raise InputError(
            "s() takes one covariate, and the other terms must be exact: y ~ x + s(me(t, sd=0.5))."
        )
    inner = node.args[0]
    if isinstance(inner, ast.Call) and call_name(inner) == "me":
        term = read_continuous(scope, inner)
        if degree_of(scope, inner) > 1:
            raise InputError("s() takes no degree=.")
    else:
        term = exact_term(scope.formula.label(inner), scope.numbers(inner, "The covariate of s()"))
    bandwidth, limits = given.get("bandwidth"), given.get("limits")
    if bandwidth is not None:
        bandwidth = float(numbers("bandwidth", bandwidth))
        require(bandwidth, lambda h: h > 0, "bandwidth must be positive")
    if limits is not None:
        limits = numbers("limits", limits, (1,))
        require(
            limits,
            lambda v: len(v) == 2 and v[0] < v[1],
            "limits must be a lower and a higher number",
        )
    return CurveTerm(term, bandwidth, limits)


def sites_of(scope: Scope, node: ast.Call) -> np.ndarray:
    return np.column_stack([scope.numbers(arg, "A coordinate") for arg in node.args])


def _longitude(names: list[str], sites: np.ndarray, degrees: Any) -> int | None:
    longitude = int(bool(_LATITUDE.fullmatch(names[0])))
    named = bool(
        _LONGITUDE.fullmatch(names[longitude]) and _LATITUDE.fullmatch(names[1 - longitude])
    )
    in_range = abs(sites[:, longitude]).max() <= 360 and abs(sites[:, 1 - longitude]).max() <= 90
    if degrees is True and not in_range:
        raise InputError(
            f"With lonlat=True, {names[longitude]} must be a longitude and {names[1 - longitude]} "
            "a latitude, in degrees."
        )
    return longitude if degrees is True or (degrees is None and named and in_range) else None


def read_map(inputs: Inputs, scope: Scope, node: ast.Call) -> MapTerm:
    given = _options(scope, node, ("knots", "penalty", "lonlat", "floor"))
    if len(node.args) != 2 or len(inputs.noisy) != 1 or inputs.columns.degrees != (1,):
        raise InputError(
            "spatial() takes two coordinates and one linear me() term: y ~ me(w) + spatial(east, "
            "north)."
        )
    term = inputs.terms[0]
    if term.measurement.informed:
        raise InputError(
            f"With spatial() the error variance is found from the data. Write just me({term.name})."
        )
    penalty, floor = np.full(2, np.nan), given.get("floor", True)
    if given.get("penalty") is not None:
        penalty = numbers("penalty", given["penalty"], (1,))
        require(
            penalty, lambda v: len(v) == 2 and min(v) > 0, "penalty must be two positive numbers"
        )
    if not isinstance(floor, bool | np.bool_):
        raise InputError(f"floor= must be True or False, not {floor!r:.60}.")
    names, sites = [scope.formula.label(arg) for arg in node.args], sites_of(scope, node)
    return MapTerm(
        names=names,
        sites=sites,
        longitude=_longitude(names, sites, given.get("lonlat")),
        knots=given.get("knots"),
        penalty=penalty,
        floor=bool(floor),
    )
