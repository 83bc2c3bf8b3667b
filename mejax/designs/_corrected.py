"""From a design with noisy covariates to the `Model` and the stack that `fit` would use."""

from dataclasses import replace

from .. import methods
from .._errors import InputError, one_of
from .._types import Array
from ..engine import Staged
from ..laws import Law
from ..measurement import Measurement
from ..measurement.classical import KnownLaw
from ..measurement.covariates import KnownCovariates, NormalCovariates
from ..measurement.replicates import Replicates
from ..methods.method import Method
from ..methods.model import Columns, Model
from ..scores.outcome import Outcome
from ._base import NUISANCE, Design
from ._rows import RowReader


class Corrected(Design):
    """A regression on X, of which W = X + U is seen. Its methods are those of `fit`.

    A subclass gives the outcome, and overrides whatever else differs for it.
    """

    _static: tuple[str, ...] = ("readings",)
    beta: Array
    x: Law
    error: Law
    readings: int

    @property
    def truth(self) -> Array:
        return self.beta

    @property
    def methods(self) -> tuple[str, ...]:
        return methods.studied_by_default(self._model())

    def estimator(self, method: str, nuisance: str = "estimated") -> Staged:
        model = self._model()
        chosen = methods.resolve(model, method)
        if chosen.needs_pilot:
            raise InputError(
                f"Method '{method}' takes some of its form from the data. To study it, give "
                "mejax.FormulaEstimator a design whose rows have a column for each name in the "
                "formula."
            )
        is_known = one_of("nuisance", nuisance, NUISANCE) == "known"
        model = replace(model, covariates=self._covariates(chosen, is_known))
        if chosen.whole_law_stack is None or self._error_varies_by_row:
            return chosen.build(model)
        return chosen.whole_law_stack(model).given(model)

    def _model(self) -> Model:
        """Return the regression as the methods see it."""
        degrees = self._degrees()
        terms = tuple(range(len(degrees)))
        exact = len(self.beta) - sum(degrees)
        return Model(
            outcome=self._outcome(),
            exact=exact,
            columns=Columns(degrees=degrees),
            measurements=(self._measurement(terms),) if terms else (),
            related=0 if exact else 1,  # with no intercept, the reader supplies a constant
            reader=RowReader(),
        )

    def _exponentiated_by(self, method: str) -> str | None:
        return methods.resolve(self._model(), method).exponentiates

    def _outcome(self) -> Outcome:
        """Return the model of the response."""
        raise NotImplementedError

    def _degrees(self) -> tuple[int, ...]:
        """Return the degree of each noisy covariate in the linear predictor."""
        return (1,) * self.x.dim

    def _measurement(self, terms: tuple[int, ...]) -> Measurement:
        """Return what the analyst knows of the error in these noisy terms."""
        if self.readings > 1:
            return Replicates(terms=terms, correlated=True)
        return KnownLaw(terms=terms, law=self.error)

    def _covariates(self, method: Method, is_known: bool) -> NormalCovariates:
        """Return the model of the true covariates that a method is given."""
        return KnownCovariates(law=self.x) if is_known else NormalCovariates()

    @property
    def _error_varies_by_row(self) -> bool:
        """Whether the rows' errors have different laws, so that no one law describes them."""
        return False
