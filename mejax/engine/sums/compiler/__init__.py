"""A compiler from the jaxpr of a row function to one vectorised loop of machine code.

`translate` unrolls a jaxpr into a `graph` of scalars, `tangents` extracts its Jacobian, `plan`
decides what to sum, `kernels` writes the loop as LLVM IR, and `machine` compiles and calls it.
"""
