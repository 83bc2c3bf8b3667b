"""Fit a formula with a spatial() term."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from ..._doubts import Doubt
from ..._errors import FitError, one_of
from ...formula.inputs import Inputs
from ...formula.smooth import MapTerm
from ...smooth import spatial as model
from ..estimable import require_estimable
from ..options import Options
from .plain_model import require_plain_gaussian
from .plane import Plane, choose_knots


def _estimate(data: model.Map, given: MapTerm, method: str) -> tuple[model.Result, float]:
    arguments = data, given.penalty, jax.random.key(0), method, given.floor
    result, strength = jax.tree.map(np.asarray, model.estimate(*arguments))
    return result, float(strength)


def _checked(result: model.Result) -> model.Result:
    if not (np.isfinite(result.cov).all() and np.isfinite(result.params).all()):
        raise FitError(
            "The spatial model has no estimate: the covariate cannot be told apart from the "
            "surface, or two knots nearly coincide."
        )
    return result


@dataclass(frozen=True, kw_only=True)
class SolvedMap:
    """A fitted spatial model. `strength` says how well space separates signal from error."""

    inputs: Inputs
    given: MapTerm
    plane: Plane
    data: model.Map
    method: str
    cov_type: str
    result: model.Result
    strength: float
    doubts: tuple[Doubt, ...] = ()

    def naive(self) -> "SolvedMap":
        """Return the fit that takes the readings for the truth."""
        result = _checked(_estimate(self.data, self.given, "naive")[0])
        return replace(self, method="naive", cov_type="model", result=result)

    def surfaces(self, sites: np.ndarray, exact: np.ndarray) -> list[np.ndarray]:
        """Return the outcome's spatial term and the smoothed covariate, at some sites."""
        data = self.data
        result = self.result
        sites = self.plane(sites)
        targets = (data.y - result.params[0] * result.covariate, data.w)
        each = zip((data.first, data.second), result.penalties, targets, strict=True)
        return [
            np.asarray(basis.rows(sites, exact) @ (basis.shrink(penalty) * (target @ basis.u)))
            for basis, penalty, target in each
        ]


def solve_map(inputs: Inputs, options: Options, given: MapTerm) -> SolvedMap:
    """Check and fit a model with a spatial() term."""
    usual = "two_stage" if options.cov_type == "simulated" else "corrected"
    method = one_of("method for spatial():", options.method or usual, model.METHODS)
    cov_types = ("model", "simulated") if method == "two_stage" else ("model",)
    require_plain_gaussian(inputs, options, "spatial()", cov_types)
    term = inputs.terms[0]
    x = inputs.covariates.x
    offset = inputs.covariates.offset
    plane = Plane(given.names, given.sites, given.longitude)
    knots = choose_knots(given.knots, plane, inputs.n - x.shape[1] + 1)
    sites = plane(plane.sites)
    # The surface includes a plane.
    require_estimable(inputs, [*zip(plane.names, sites.T, strict=True), (term.name, term.mean)])
    y = inputs.y if offset is None else inputs.y - offset
    data = model.prepare(y, term.mean, sites, x[:, 1:], *knots)
    result, strength = _estimate(data, given, method)
    doubts: tuple[Doubt, ...] = ()
    if not strength >= model.WEAK:
        if options.method is None and method == "corrected":
            method = "two_stage"
            result = _estimate(data, given, method)[0]
        message = (
            f"The strength is {strength:.1f}, below {model.WEAK:g}: {term.name} has too little "
            "spatial structure for the data to separate it from its error, so the estimate cannot "
            "be trusted."
        )
        doubts = (Doubt("weak_spatial_structure", message),)
    return SolvedMap(
        inputs=inputs,
        given=given,
        plane=plane,
        data=data,
        method=method,
        cov_type=options.cov_type or "model",
        result=_checked(result),
        strength=strength,
        doubts=doubts,
    )
