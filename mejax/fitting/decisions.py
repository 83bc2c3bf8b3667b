"""What was decided for one table."""

from dataclasses import dataclass, field, replace

import numpy as np

from .. import methods
from ..measurement.mixture import Mixture
from ..methods.method import Method
from ..methods.model import Model


@dataclass(frozen=True, kw_only=True)
class Decisions:
    """All the choices that shape a fit. A bootstrap, a sensitivity analysis and a study of the
    same regression take them as they are.

    Attributes:
        method: The name of the correction.
        cov_type: The name of the covariance, as `covariance.COV_TYPES` has it.
        parameters: The outcome's extra parameters that were estimated first, such as θ.
        mixture: The mixture for the true covariates, if the method needs one.
        levelled_variance: The error covariance to which every row is brought, if there is one.
        allows_for_leverage: Whether each row's correction is reduced by its leverage.
    """

    method: str
    cov_type: str
    parameters: dict[str, float] = field(default_factory=dict)
    mixture: Mixture | None = None
    levelled_variance: np.ndarray | None = None
    allows_for_leverage: bool = False

    @property
    def correction(self) -> Method:
        """The method itself."""
        return methods.METHODS[self.method]

    def applied_to(self, model: Model) -> Model:
        """Return a model as these decisions shape it."""
        if self.parameters:
            model = replace(model, outcome=replace(model.outcome, **self.parameters))
        if self.mixture is not None:
            model = replace(model, covariates=self.mixture)
        if self.levelled_variance is not None:
            model = replace(model, levelled_variance=self.levelled_variance)
        return model
