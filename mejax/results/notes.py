"""What a corrected fit's summary says of its method."""

import numpy as np

from .._errors import counted, listed
from ..engine import standard_errors
from ..fitting import few_rows, leverage
from ..fitting.checked_rows import checked_rows
from ..fitting.solved import Solved
from ..measurement.mixture import Mixture


def method_line(solved: Solved) -> str:
    method, model = solved.regression.method, solved.regression.model
    line = f"Method: {method.title} ({method.name}). It assumes "
    if not method.models_the_error:
        return f"{line}{method.assumes}."
    assumed = list(dict.fromkeys(own.assumes for own in model.measurements))
    if model.classical or not method.is_structural:
        assumed.insert(0, method.assumes)
    elif method.is_structural and model.labels:
        assumed.insert(0, "a multinomial logit for the true levels")
    return f"{line}{'; '.join(assumed)}."


def _gain(solved: Solved) -> str:
    regression, seen = solved.regression, checked_rows(solved.regression)
    assert seen is not None
    inputs, names = regression.inputs, regression.basis.names
    count = int(seen.sum() if inputs.counts is None else inputs.counts @ seen)
    alone = standard_errors(solved.for_the_user(solved.block_cov))
    with np.errstate(all="ignore"):
        worth = dict(zip(names, count * (alone / solved.plain_se) ** 2, strict=True))
    shown = [name for term in inputs.terms for name in inputs.recipe.coefficients_of(term.name)]
    each = [f"{worth[name]:,.0f} for {name}" for name in dict.fromkeys(shown or names)]
    return f"With the other rows, the {count:,} checked rows are as precise as {listed(each, 6)}."


def correction_notes(solved: Solved) -> list[str]:
    regression, notes = solved.regression, []
    method, model = regression.method, regression.model
    if method.is_approximate(model):
        notes.append(method.approximation(model))
    if isinstance(model.covariates, Mixture):
        how = "as given" if regression.options.components else "chosen from the readings"
        size = counted(model.covariates.size, "component")
        notes.append(f"The mixture for the true covariates has {size}, {how}.")
    if regression.record.kept is not None:
        notes.append(
            f"The {leverage.absorbed(regression)} exact columns take part of the error with them, "
            "so each row's correction is reduced by its leverage."
        )
    if not method.models_the_error:
        notes.append(_gain(solved))
    if note := few_rows.note(solved):
        notes.append(note)
    return notes
