"""The names by which the rest of mejax annotates arrays and pytrees."""

from typing import Any, TypeAlias

import jax
import numpy as np

# Most numerical code here runs on either kind of array. A tracer counts as a `jax.Array`.
Array: TypeAlias = jax.Array | np.ndarray
# A number that may be a plain float, or an array with no axes that JAX can trace.
Scalar: TypeAlias = float | Array
# Any nest of containers with arrays as its leaves. Python's types cannot say more about it.
Tree: TypeAlias = Any
