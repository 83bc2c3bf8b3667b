"""A regression as an estimator of raw rows, which a study or a JAX transformation can run."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, frozen_tree, namespace, static
from ..engine import Fitted, Reported, Staged, at_rows, invert
from ..formula.one_row import RowFormula
from ..measurement.base import filled
from ..methods import METHODS
from ..methods.method import block_beta
from ..methods.model import Model, Reader, Record
from ..methods.quasi_score import with_dispersion
from ..methods.stacks import stack
from ..scores.cox import Spell
from . import leverage
from .records import Converter
from .regression import Regression

_COUNTS_ROWS = ("model", "HC1")  # covariances that divide by the rows left, which must be all


@frozen_tree
class FormulaReader(Reader):
    formula: RowFormula
    convert: Converter
    to_user: Array
    method: str = static()
    cov_type: str = static()

    def __call__(self, row: Tree, model: Model) -> Record:
        values = self.formula(row)
        record = self.convert(values.y, values.covariates, values.observed, model.measurements)
        if values.chance is not None:  # a row that was not checked may leave its chance out
            record = record._replace(checks=1 / filled(values.chance, 1.0))
        if values.times:
            record = record._replace(place=Spell(*values.times))
        weight = values.prior
        if self.cov_type not in _COUNTS_ROWS:
            record = jax.tree.map(lambda x: jnp.where(values.present, x, 1.0), record)
            weight = jnp.where(values.present, 1.0 if weight is None else weight, 0.0)
        place = record.place and record.place._replace(weight=weight)
        return record._replace(place=place, weight=weight)


def _inverse(matrix: Array) -> Array:
    return invert(matrix)[0] if namespace(matrix) is np else jnp.linalg.inv(matrix)


def _as_fit_reports(fitted: Fitted, model: Model) -> Reported:
    reader, solution, positions = model.reader, fitted.solution, fitted.psi.layout.positions()
    assert isinstance(reader, FormulaReader)
    xp, cov, n = namespace(solution), solution.cov, solution.count[..., None, None]
    combine, plain = METHODS[reader.method].combination, solution.cov
    with np.errstate(all="ignore"):
        if reader.cov_type == "HC3" and combine is not block_beta:
            plain = _inverse(solution.jacobian) @ solution.meat @ _inverse(solution.jacobian).mT
        gradient = reader.to_user @ combine(plain, positions)
        if reader.cov_type == "model":
            cov = _inverse(-solution.jacobian) + 0 * cov  # NaN for a fit that failed
        if "noise" in positions and reader.cov_type == "model":
            i = positions["noise"]  # its equation is the weighted sum of Pearson's squares, less φ
            chi2 = -solution.jacobian[..., i, i] * solution.theta[..., i]
            cov = cov * xp.asarray(chi2)[..., None, None] / (n - model.size)
        lost = {"HC1": model.size, "survey": 1}.get(reader.cov_type, 0)
        value = (gradient @ solution.theta[..., None])[..., 0]
        return Reported(
            value, gradient, gradient @ cov @ gradient.mT * (n / (n - lost) if lost else 1)
        )


def sums_over_rows(regression: Regression, cov_type: str) -> bool:
    """Whether its fit needs nothing but one row at a time, or a Cox model's risk sets."""
    inputs = regression.inputs
    groupings = inputs.cluster, inputs.counts, inputs.covariates.stratum
    needs_more = (
        any(x is not None for x in groupings)
        or regression.loans
        or regression.options.estimates_theta
        or (inputs.survey is not None and inputs.survey.stratum.any())
        or (inputs.dropped and cov_type in _COUNTS_ROWS)
        or (
            leverage.can_adjust(regression)
            and leverage.share(regression) > 0.05
            and regression.model.exact > 3
        )
    )
    return not needs_more


def _read(row: Tree, model: Model) -> Record:
    return model.read(row)._replace(place=None, weight=None, precision=None)


def _require_same_records(
    regression: Regression, model: Model, rows: dict[str, np.ndarray]
) -> None:
    """The reader is a second way to the same numbers, and is trusted only if it gets there."""
    found = jax.tree.leaves(at_rows(_read, rows, model))
    record = regression.record._replace(place=None, weight=None, precision=None)
    expected = [x[regression.restore] for x in jax.tree.leaves(record)]
    alike = [x.shape for x in found] == [x.shape for x in expected] and all(
        np.allclose(x, y, rtol=1e-6, atol=1e-6) for x, y in zip(found, expected, strict=True)
    )
    if not alike:
        raise InputError("A part of the formula depends on more than one row.")


def by_row(
    regression: Regression, formula: RowFormula, cov_type: str, rows: dict[str, np.ndarray]
) -> Staged:
    """`rows` are those from which the regression was laid out."""
    reader = FormulaReader(
        formula=formula,
        convert=regression.convert,
        to_user=regression.basis.to_user,
        method=regression.method_name,
        cov_type=cov_type,
    )
    own = regression.with_model(reader=reader)
    _require_same_records(regression, own.model, rows)
    stage, family = own.stage, regression.options.family
    if cov_type == "model" and family is not None and family.dispersed:
        stage = stack(own.model, with_dispersion, (stage,), new_blocks={"noise": 0.0})
    engine_cov = "HC3" if cov_type == "HC3" else "HC0"
    return replace(
        stage,
        args=(own.model,),
        cov_type=engine_cov,
        finish=_as_fit_reports,
        names=tuple(regression.basis.names),
    )
