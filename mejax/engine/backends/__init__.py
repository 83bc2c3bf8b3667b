"""The two back ends. `base` lists the questions that each answers."""

from .base import Backend
from .host import HostBackend, compile_ahead
from .hurried import HurriedSolver
from .kernels import why_not_native
from .two_passes import two_pass_backend
from .xla import XlaBackend
from .xla_solver import XlaSolver

__all__ = [
    "Backend",
    "HostBackend",
    "HurriedSolver",
    "XlaBackend",
    "XlaSolver",
    "compile_ahead",
    "two_pass_backend",
    "why_not_native",
]
