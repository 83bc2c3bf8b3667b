"""Translate for XLA in place of LLVM. XLA has its own `exp`, `log` and the like for each device."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from jax.extend.core import JaxprEqn

from .arrays import Nodes, each
from .graph import make

# A tangent passes through these, and the graph simplifies them.
_ARITHMETIC = frozenset({"add", "add_any", "sub", "mul", "div", "neg", "square", "select_n"})
_for_xla: ContextVar[bool] = ContextVar("for XLA", default=False)


@contextmanager
def translating_for_xla() -> Iterator[None]:
    """Within the block, JAX's functions of floats stay whole, and no scan is kept as a loop."""
    token = _for_xla.set(True)
    try:
        yield
    finally:
        _for_xla.reset(token)


def is_for_xla() -> bool:
    """Return whether the graph that is being built will go back to XLA."""
    return _for_xla.get()


def is_one_node(name: str, dtype: np.dtype) -> bool:
    """Return whether an elementwise primitive with a result of this type is to be one node."""
    return is_for_xla() and name not in _ARITHMETIC and dtype.kind == "f"


def as_one_node(equation: JaxprEqn, dtype: np.dtype, args: Sequence[Nodes]) -> Nodes:
    """Return a node for each element of an equation's result, which names the primitive."""
    call = (equation.primitive, tuple(equation.params.items()))
    return each(lambda *scalars: make("primitive", dtype, scalars, call), *args)
