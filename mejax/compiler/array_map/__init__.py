"""A compiler for functions of whole arrays, such as a sort, a running sum or a sum by group.

`interpret` runs a jaxpr on the strided `views` of buffers that do not exist yet, and a `recorder`
notes each step. A step is either one of a few hand-written `routines`, or a formula of single
numbers, which `fusion` joins to its neighbours in one `RowMap`. `placing` lays the buffers out,
and `tape` runs all the steps for each member of a batch in one native call.

The lengths of the arrays are numbers on the tape, and no part of the machine code. So the same
function at another size is recorded again, but needs no new compilation.
"""

from .tape import ArrayMap

__all__ = ["ArrayMap"]
