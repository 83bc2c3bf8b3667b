"""The two back ends. `base` lists the questions that each answers."""

from .base import Backend
from .host import HostBackend, compile_ahead
from .host_loop import NewtonLoop
from .host_steps import newton_step
from .hurried import HurriedSolver
from .kernels import loglik_kernel, sums_kernel, why_not_native
from .two_passes import two_pass_backend
from .xla import XlaBackend
from .xla_solver import XlaSolver

__all__ = [
    "Backend",
    "HostBackend",
    "HurriedSolver",
    "NewtonLoop",
    "XlaBackend",
    "XlaSolver",
    "compile_ahead",
    "loglik_kernel",
    "newton_step",
    "sums_kernel",
    "two_pass_backend",
    "why_not_native",
]
