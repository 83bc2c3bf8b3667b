"""What a pickled fit holds, and how those of every release are opened.

A pickle calls `load_fit` with a dict of plain data, which has the number of its format. The name
`mejax.storage.load_fit` is in users' files, so it must never move.

To change what is stored, raise `FORMAT`, have `load_fit` convert the plain data of the format
before, and store new files with tests/storage/make.py.
"""

from typing import Any

from .._errors import InputError
from .._version import __version__
from ..fitting.smooth.curve import SolvedCurve
from ..fitting.smooth.map import SolvedMap
from ..results.curve import CurveFit
from ..results.fit import Fit
from ..results.kinds import result_for
from ..results.map import MapFit
from ..results.regression import RegressionFit
from . import first_release
from .plain import from_plain, to_plain

FORMAT = 1

# What every fit works out from its solved model. `Fit` declares the rest.
_DERIVED = ("params", "nobs", "df_resid", "dropped", "formula", "method", "cov_type")


def as_stored(kind: type[Fit], attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the plain data for a fit of this class, which has these attributes.

    They are its solved model, and any attributes that the user has added, such as a title.
    """
    added = {}
    for name, value in attributes.items():
        is_derived = name in _DERIVED or name in Fit.__annotations__ or hasattr(kind, name)
        if not is_derived and not name.startswith("_"):
            added[name] = value
    return {
        "format": FORMAT,
        "written_by": __version__,
        "solved": to_plain(attributes["_solved"]),
        "added": to_plain(added),
    }


def load_fit(stored: dict[str, Any]) -> Fit:
    """Return the fit that `as_stored` described. Nothing is fitted again."""
    if stored["format"] > FORMAT:
        raise InputError(
            f"This fit was pickled by mejax {stored['written_by']} in format {stored['format']}, "
            f"and mejax {__version__} reads formats up to {FORMAT}. Upgrade mejax to open it."
        )
    solved = from_plain(stored["solved"])
    fit: Fit
    if isinstance(solved, SolvedCurve):
        fit = CurveFit(solved)
    elif isinstance(solved, SolvedMap):
        fit = MapFit(solved)
    else:
        fit = result_for(solved)
        if any(doubt.code == first_release.PREDICTS_AS_RECORDED.code for doubt in solved.doubts):
            vars(fit)["_predictor_from_noisy"] = fit.naive
    vars(fit).update(from_plain(stored["added"]))
    return fit


def load_first_release(kind: type[Fit], content: bytes) -> Fit:
    """Return a fit of this class from the attributes that mejax 0.1.0 pickled."""
    stored = as_stored(kind, first_release.attributes_in(content))
    fit = load_fit(stored | {"format": first_release.CONVERTED_TO})
    if isinstance(fit, RegressionFit):
        vars(fit)["_solved"] = first_release.with_sandwich_of_units(vars(fit)["_solved"])
    return fit
