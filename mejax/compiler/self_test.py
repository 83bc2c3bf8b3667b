"""Run a few small kernels whose answers are known, since some platforms have never been tried.

They use what a linker or a code generator is most likely to get wrong: tables of constants, a call
to the C library, masks, and a call from one kernel to another. They are built from nodes, with no
JAX, so any thread may run them.
"""

import numpy as np

from ..tracing import Aval
from . import graph, kernels, machine, special, summing
from .graph import Unsupported
from .memory import aligned
from .operands import operand_nodes, row_number
from .plan import Plan
from .repeat import Repetition, repeater

_NUMBER = Aval((), np.float64)
_ROWS = 11  # at least one whole vector, and part of another
_UNTOUCHED = -7.0


def run() -> None:
    """Raise `Unsupported`, or whatever the compiler raises, unless all the kernels are right."""
    _test_map_kernel()
    _test_sum_kernel()
    _test_repetition()


def _require_close(what: str, actual: np.ndarray, expected: np.ndarray) -> None:
    if not np.allclose(actual, expected, rtol=1e-12, atol=0):
        raise Unsupported(f"a kernel gave wrong {what}")


def _test_map_kernel() -> None:
    """Compute four functions of each row, and leave alone the memory after the last row."""
    table = np.sqrt(np.arange(1.0, 17.0))  # an entry for every lane, those past the end too
    with graph.new_graph():
        x = operand_nodes(0, _NUMBER, by_row=True).item()
        entry = graph.make("lookup", graph.F64, (row_number(),), ("constants", table.tobytes()))
        outputs = [special.exp(x), special.log(x), special.libm("sin", x), entry]
        source = kernels.map_kernel(outputs, inputs=1, lanes=machine.registers().lanes)

    values = np.linspace(0.25, 3.0, _ROWS)
    expected = np.full((len(outputs), len(table)), _UNTOUCHED)
    expected[:, :_ROWS] = [np.exp(values), np.log(values), np.sin(values), table[:_ROWS]]
    result = np.full_like(expected, _UNTOUCHED)
    operands = [values[None, None], result[None, :, :_ROWS]]
    machine.load(source).bind(operands, members=1, rows=_ROWS)()
    _require_close("values", result, expected)


def _test_sum_kernel() -> None:
    """Sum two weighted functions, leaving out a row of zero weight and those after the last."""
    with graph.new_graph():
        x = operand_nodes(0, _NUMBER, by_row=True).item()
        weight = operand_nodes(1, _NUMBER, by_row=True).item()
        plan = Plan(machine.registers().number)
        plan.add_sums([weight * x, x + 0.5])
        plan.finish()
        kernel = summing.sum_kernel(plan, 2, weight, inputs=2, registers=machine.registers())

    values = np.arange(1.0, 17.0)
    weights = np.full_like(values, 2.0)
    values[2] = np.nan
    weights[2] = 0.0
    kept = np.delete(values[:_ROWS], 2)
    result = np.zeros((1, 2))
    operands = [
        values[None, None, :_ROWS],
        weights[None, None, :_ROWS],
        np.full((1, 1), -1.0),  # the status of an unfinished member
        result,
        aligned(1, kernel.scratch_size),
    ]
    machine.load(kernel.source).bind(operands, members=1, rows=_ROWS)()
    _require_close("sums", result[0], np.array([np.sum(2 * kept), np.sum(kept + 0.5)]))


def _test_repetition() -> None:
    """Count each of more than one group of members up to zero, and add its rows at each turn."""
    lanes = machine.registers().lanes
    with graph.new_graph():
        first, second = (operand_nodes(i, _NUMBER, by_row=True).item() for i in range(2))
        adding = kernels.map_kernel([first + second], inputs=2, lanes=lanes)
        counting = kernels.map_kernel([first + 1.0], inputs=1, lanes=lanes)

    flags = np.full((1, 1, _ROWS), -3.0)
    values = np.arange(1.0, 1 + 2 * _ROWS).reshape(_ROWS, 1, 2)
    totals = np.zeros_like(values)
    over_rows = machine.load(adding).bind([values, totals, totals], members=_ROWS, rows=2)
    over_members = machine.load(counting).bind([flags, flags], members=1, rows=_ROWS)
    repeater([Repetition(flags[0, 0], over_rows, over_members)], between_calls=lambda: None)()
    _require_close("repeated sums", totals, 3 * values)
