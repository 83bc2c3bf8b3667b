"""Make the numbers that are written into a program its inputs, so that their values share code.

An integer in a design's `args` cannot be traced, since it may be a length, and since JAX's
arithmetic on it is not Python's. So the design is traced for each value, which is quick. The traces
then differ only in their numbers, unless it was a length.
"""

import jax
import numpy as np
from jax.extend.core import Literal, Var

from .._types import Array, Tree
from ..tracing import Aval, Program, trace_program

LARGEST = 64  # the most elements of a constant array that is taken for such a number


def _is_small_array(value: Array) -> bool:
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return value.size <= LARGEST and not is_key


def with_literals_as_inputs(program: Program) -> tuple[Program, list[np.ndarray]]:
    """Return a program that takes this one's numbers before its other inputs, and those numbers."""
    variables = list(program.jaxpr.constvars)
    values = list(program.consts)
    equations = []
    for equation in program.jaxpr.eqns:
        operands = []
        for operand in equation.invars:
            if isinstance(operand, Literal):
                values.append(np.asarray(operand.val, operand.aval.dtype))  # type: ignore[attr-defined]
                operand = Var(operand.aval)
                variables.append(operand)
            operands.append(operand)
        equations.append(equation.replace(invars=operands))
    jaxpr = program.jaxpr.replace(constvars=variables, eqns=equations)
    places = [place for place, value in enumerate(values) if _is_small_array(value)]
    numbers = [np.asarray(values[place]) for place in places]

    def function(*inputs: Array) -> Tree:
        given = dict(zip(places, inputs, strict=False))
        constants = [given.get(place, value) for place, value in enumerate(values)]
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *inputs[len(places) :])
        return jax.tree.unflatten(jax.tree.structure(program.shapes), outputs)

    types = [*(Aval(number.shape, number.dtype) for number in numbers), *program.avals]
    return trace_program("draw", function, types), numbers
