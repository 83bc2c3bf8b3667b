"""A compiler from the jaxpr of a row function to one vectorised loop of machine code.

`translate` unrolls a jaxpr into a `graph` of scalars, `tangents` extracts its Jacobian, `plan`
decides what to sum, `kernels` writes the loop as LLVM IR, and `machine` compiles it. `loops` holds
the kinds of kernel that the rest of mejax uses. The compiler knows no statistics.
"""

from .graph import Unsupported
from .loops import LeaveOneOut, RowMap, RowSums, as_operand, attempt, constants, switched_on

__all__ = [
    "LeaveOneOut",
    "RowMap",
    "RowSums",
    "Unsupported",
    "as_operand",
    "attempt",
    "constants",
    "switched_on",
]
