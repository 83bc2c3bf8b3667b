"""From a Python function to a jaxpr, and compiled code that is reused only while it is right."""

from .arguments import Arguments, Aval, aval
from .cache import current_call, one_call, remembered
from .once import Once
from .programs import Program, explained, program_for, run_compiled, trace_program
from .settings import JaxSettings

__all__ = [
    "Arguments",
    "Aval",
    "JaxSettings",
    "Once",
    "Program",
    "aval",
    "current_call",
    "explained",
    "one_call",
    "program_for",
    "remembered",
    "run_compiled",
    "trace_program",
]
