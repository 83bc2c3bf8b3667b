"""How awkward the data may be, by what a fit's summary says that it assumes.

Whatever the summary does not rule out is done to the data. So a method that rests on an assumption
and does not state it is found wrong.
"""

import re
from typing import NamedTuple

NORMAL_COVARIATES = (
    r"normal true (covariates|values)|true (covariates|values) that (are|scatter) normal"
    r"|linear in the (observed|readings)|multinomial logit"
)
ONE_SHAPE = r"one shape|one spread"
NORMAL_ERRORS = r"normal errors|errors that are normal|scatter normally"
ANY_ERRORS = r"nothing about the errors"


class Awkwardness(NamedTuple):
    """What is done to the data. By default, nothing is."""

    skewed_covariate: bool = False
    uneven_spread: bool = False  # whether the spread of X differs between the groups g
    skewed_errors: bool = False
    differential_errors: bool = False  # whether high responses have higher readings


def allowed_by(summary):
    """Return all the awkwardness that the text of a summary does not rule out."""
    sentences = " ".join(summary.split()).split(". ")
    assumed = " ".join(sentence for sentence in sentences if "assum" in sentence)

    def states(pattern):
        return re.search(pattern, assumed) is not None

    return Awkwardness(
        skewed_covariate=not states(NORMAL_COVARIATES),
        uneven_spread=not states(NORMAL_COVARIATES) and not states(ONE_SHAPE),
        skewed_errors=not states(NORMAL_ERRORS),
        differential_errors=states(ANY_ERRORS),
    )
