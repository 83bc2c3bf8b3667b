"""A fitted GLM or GEE."""

import numpy as np

from ..fitting.ordinary import Moments
from ..fitting.solved import Solved
from ..fitting.working import structure
from .regression import RegressionFit


class GlmFit(RegressionFit):
    def __init__(self, solved: Solved, naive: RegressionFit | None = None) -> None:
        super().__init__(solved, naive)
        self._glm = solved.regression.model.independent.glm
        self.family, self.link = self._glm.family.name, self._glm.family.link.name
        if self._glm.family.law == "negative_binomial":
            self.theta = self._glm.theta
        if solved.working_correlation is not None:
            self.working_correlation = solved.working_correlation

    def _link(self) -> str:
        return self.link

    def _mean(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Moments.at(self._glm, eta)[:2]

    def _model(self) -> str:
        line, corr = f"{self.family}, {self.link} link", self._regression.options.corr
        if corr is not None:
            line += f"; GEE with {structure(corr)} correlation"
        if isinstance(self._solved.working_correlation, float):
            line += f" {self._solved.working_correlation:.3f}"
        if self._glm.family.law == "negative_binomial":
            line += f"; theta {self._glm.theta:.4g}"
        return line
