"""Asymptotic covariances in closed form.

Nothing here uses the engine or the scores, so the two routes check each other. Everything can be
vmapped and differentiated.
"""

from . import poisson, polynomial
from ._acm import acm
from ._result import ClosedForm

__all__ = ["ClosedForm", "acm", "poisson", "polynomial"]
