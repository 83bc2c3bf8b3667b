"""Notice an estimating function that jumps as the parameters move.

Autodiff gives a step the slope zero, but the mean of many steps has a slope, so the sandwich would
be wrong. A comparison that involves the parameters only raises the question: Huber's ψ has one and
is continuous. Bisection answers it: a jump is a change that does not shrink with its interval.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .._jax import Array, real, traced
from ..tracing.jaxprs import all_equations, inner_jaxprs, opened
from .equations import Equations
from .rows import Batch
from .rowwise import map_rows

MAX_ROWS = 4096
REACH = 3.0  # standard errors on each side of the estimate
SMALLEST = 1e-3  # of an equation's size; a smaller jump changes no standard error
ENOUGH_CHECKS = 3
_STEPS = frozenset(
    "lt le gt ge lt_to le_to sign floor ceil round rem argmax argmin sort top_k".split()
)


def _is_step(equation: Any) -> bool:
    if equation.primitive.name == "convert_element_type":
        kinds = [
            getattr(var.aval.dtype, "kind", "") for var in (*equation.invars, *equation.outvars)
        ]
        return kinds[0] == "f" and kinds[1] in ("i", "u")
    return equation.primitive.name in _STEPS


def _steps_on(closed: Any, moving: Sequence[bool]) -> bool:
    """Whether a step function is applied to anything computed from the moving inputs."""
    jaxpr = opened(closed)[0]
    reached = {var for var, moves in zip(jaxpr.invars, moving, strict=False) if moves}
    for equation in jaxpr.eqns:
        flags = [not isinstance(var, Literal) and var in reached for var in equation.invars]
        if any(flags):
            reached.update(equation.outvars)
            inner = list(inner_jaxprs(equation))
            if equation.primitive.name in ("jit", "pjit"):
                found = _steps_on(inner[0], flags)
            else:
                found = any(_is_step(each) for part in inner for each in all_equations(part))
            if found or _is_step(equation):
                return True
    return False


def suspect(psi: Equations) -> bool:
    return not psi.coupled and psi.once("steps", lambda: _steps_on(psi.program.jaxpr, [True]))


def _jumping(
    psi: Equations, theta: np.ndarray, reach: np.ndarray, rows: list[np.ndarray], args: list[Array]
) -> list[int]:
    """The equations that jump within `reach` of θ. Each row is tried along its own direction."""
    chosen = np.linspace(0, len(rows[0]) - 1, min(len(rows[0]), MAX_ROWS)).astype(int)
    chosen = np.resize(chosen, max(len(chosen), 512))
    rows = [leaf[chosen] for leaf in rows]
    shift = np.random.default_rng(0).choice([-1.0, 1.0], (len(chosen), len(theta))) * reach

    def values(at: np.ndarray) -> np.ndarray:
        batch = Batch(
            None, psi.avals[: len(rows) + 1], [x[None] for x in (at.astype(real()), *rows)]
        )
        return map_rows(psi.program, batch, args)

    low, high = theta - shift, theta + shift
    below, above = values(low), values(high)
    both = np.concatenate([below, above])
    size = np.sqrt(np.mean(np.where(np.isfinite(both), both, 0.0) ** 2, axis=0))

    def change(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.nan_to_num(abs(b - a) / size, posinf=0.0)

    for _ in range(44):
        if change(below, above).max() < SMALLEST:
            return []
        middle = (low + high) / 2
        centre = values(middle)
        left = (change(below, centre).max(1) >= change(centre, above).max(1))[:, None]
        low, below = np.where(left, low, middle), np.where(left, below, centre)
        high, above = np.where(left, middle, high), np.where(left, centre, above)
    return np.flatnonzero(change(below, above).max(0) >= SMALLEST).tolist()


def _stand_in(value: Array, rng: np.random.Generator) -> np.ndarray:
    """A traced value is not known, so plausible positive numbers take its place."""
    if not traced(value):
        return np.asarray(value)
    top = 1.5 if value.dtype.kind == "f" else 2
    return rng.uniform(0.5, top, value.shape).astype(value.dtype)


def doubts(
    psi: Equations, theta: Array, se: Array, rows: Sequence[Array], args: Sequence[Array]
) -> list[str]:
    """The warning, if ψ jumps near the estimate of one data set."""
    if not suspect(psi) or any(jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in args):
        return []
    rng = np.random.default_rng(0)
    own = [_stand_in(x, rng) for x in args]
    # A loop of fits must stay fast, so a function that has passed a few times is then trusted.
    passed: Counter[int] = psi.once("continuous", Counter)
    key = hash(tuple(x.tobytes() for x in own))
    if passed[key] >= ENOUGH_CHECKS:
        return []
    at = _stand_in(theta, rng)
    reach = 1 + abs(at)
    if not traced(se) and np.isfinite(se).all():
        reach = REACH * np.asarray(se)
    with np.errstate(all="ignore"):
        found = _jumping(psi, at, reach, [_stand_in(leaf, rng) for leaf in rows], own)
    if not found:
        passed[key] += 1
        return []
    return [
        f"psi jumps as the parameters change (equation {', '.join(map(str, found))}, counting "
        "from 0), as a comparison such as y > theta[0] does. Autodiff misses the slope of a jump, "
        "so the standard errors are wrong. Smooth the step, as with jax.nn.sigmoid((y - theta[0]) "
        "/ h), or use the bootstrap."
    ]
