"""The kinds of covariance that a fit can have, and which suits which fit."""

from dataclasses import dataclass

import numpy as np

from .._errors import InputError, one_of
from .._jax import namespace
from .._types import Array, Scalar
from ..methods.method import Method
from ..methods.model import Model
from ..rows import Rows


@dataclass(frozen=True)
class CovType:
    """One value of `cov_type`.

    Attributes:
        name: How `Fit.cov_type` spells it.
        title: How the summary does.
        engine_kind: What the engine computes: the sandwich or the jackknife.
        is_model_based: Whether it trusts the family's variance, and not the engine's covariance.
        is_rescaled: Whether it has the factor n / (n - p).
    """

    name: str
    title: str
    engine_kind: str = "HC0"
    is_model_based: bool = False
    is_rescaled: bool = False

    @property
    def is_jackknife(self) -> bool:
        """Whether it leaves out each unit in turn."""
        return self.engine_kind == "HC3"

    @property
    def counts_rows(self) -> bool:
        """Whether it may need the number of observations."""
        return self.is_model_based or self.is_rescaled

    def factor(
        self, nobs: Scalar, size: int, clusters: int | None, allows_for_leverage: bool
    ) -> Array:
        """Return what multiplies the engine's covariance, for `size` coefficients.

        That is HC1's factor, with Stata's for clusters. A sandwich by rows that allows for the
        leverage of many exact columns takes it too.
        """
        xp = namespace(nobs)
        nobs = xp.asarray(nobs, float)
        has_many_columns = allows_for_leverage and clusters is None and not self.is_jackknife
        if not (self.is_rescaled or has_many_columns):
            return xp.ones_like(nobs)
        factor = nobs / xp.where(nobs > size, nobs - size, np.nan)
        if clusters is None:
            return factor
        return factor * (nobs - 1) / nobs * clusters / (clusters - 1)


COV_TYPES = {
    kind.name: kind
    for kind in (
        CovType("model", "model-based", is_model_based=True),
        CovType("HC0", "sandwich (HC0)"),
        CovType("HC1", "sandwich (HC1)", is_rescaled=True),
        CovType("HC3", "sandwich (HC3)", engine_kind="HC3"),
        CovType("cluster", "cluster sandwich"),
        # For a GLM or a GEE, with its expected Jacobian, this is the jackknife by clusters.
        CovType("mancl_derouen", "cluster sandwich (Mancl-DeRouen)", engine_kind="HC3"),
        CovType("survey", "from the survey design"),
    )
}
_SPELLINGS = {name.lower(): name for name in COV_TYPES} | {
    "robust": "HC0",
    "sandwich": "HC0",
    "nonrobust": "model",
    "naive": "model",
    "bias_reduced": "mancl_derouen",
}


def cov_type_named(name: str) -> CovType:
    """Return the kind of covariance of this name, in any of its spellings."""
    spelling = _SPELLINGS.get(str(name).lower().replace("-", "_"), name)
    return COV_TYPES[one_of("cov_type", spelling, COV_TYPES)]


def choose_cov_type(given: str | None, rows: Rows, model: Model, method: Method) -> CovType:
    """Return the covariance that a user's `cov_type=` means for this fit, or refuse it."""
    name = None if given is None else cov_type_named(given).name
    has_clusters = rows.cluster is not None
    if name in ("cluster", "mancl_derouen") and not has_clusters:
        raise InputError(f"cov_type='{given}' needs cluster=.")
    if rows.survey is not None:
        name = _for_a_survey(name, rows)
    elif name == "survey":
        raise InputError("cov_type='survey' needs weight_type='sampling'.")
    elif name is None:
        name = "HC0" if has_clusters or model.measurements else "model"
    if COV_TYPES[name].is_model_based and method.corrects:
        raise InputError(
            f"cov_type='{given}' does not suit a corrected fit, whose covariance is the sandwich. "
            "Use 'HC0', 'HC1' or 'HC3'."
        )
    if COV_TYPES[name].is_jackknife:
        is_ordinary_glm = model.outcome.has_mean and not method.corrects
        name = "mancl_derouen" if has_clusters and is_ordinary_glm else "HC3"
    elif name == "HC0" and has_clusters:
        name = "cluster"
    return COV_TYPES[name]


def _for_a_survey(name: str | None, rows: Rows) -> str:
    if name is None or name in ("HC0", "cluster", "survey"):
        return "survey"
    if COV_TYPES[name].is_jackknife and not rows.is_stratified:
        return name
    raise InputError(
        f"cov_type='{name}' does not suit this survey design, whose covariance comes from its "
        "weights, units and strata. Leave it out."
    )
