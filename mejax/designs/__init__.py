"""Data-generating models, each with its estimators. Each is a pytree."""

from ._base import Custom, Design
from ._cox import Cox
from ._glm import GLM
from ._grid import grid
from ._longitudinal import Longitudinal
from ._regression import Poisson, Polynomial
from ._smooth import PartiallyLinear, Spatial

__all__ = [
    "GLM",
    "Cox",
    "Custom",
    "Design",
    "Longitudinal",
    "PartiallyLinear",
    "Poisson",
    "Polynomial",
    "Spatial",
    "grid",
]
