"""The reference job as one hand-written, vectorised Numba routine: a limit to measure against.

It is written for this one model, with a cheaper generator (SplitMix64), no step halving, no test of
singularity and no care for overflow.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from peers import BETA, MEAN, ROOT, VAR

FAST: dict[str, Any] = {"nogil": True, "fastmath": {"contract", "nsz"}, "error_model": "numpy"}
SUMS = {**FAST, "fastmath": {"contract", "nsz", "reassoc"}}
INVERSE_FACTORIALS = tuple(1 / math.factorial(k) for k in range(16))


def _caster(source: Any, target: Any, kind: Any) -> Any:
    @intrinsic
    def cast(context: Any, value: Any) -> Any:
        return target(source), lambda _, builder, __, args: builder.bitcast(args[0], kind)

    return cast


as_float = _caster(numba.int64, numba.float64, ir.DoubleType())
as_bits = _caster(numba.float64, numba.int64, ir.IntType(64))


@numba.njit(inline="always")
def exp(x: float) -> float:
    k = np.floor(x * 1.4426950408889634 + 0.5)
    r, value = x - k * 0.6931471805599453, 0.0
    for i in range(12, -1, -1):
        value = value * r + INVERSE_FACTORIALS[i]
    return value * as_float((np.int64(k) + 1023) << 52)


@numba.njit(inline="always")
def log(x: float) -> float:
    k = (as_bits(x) - 0x3FE6A09E667F3BCD) >> 52
    m = as_float(as_bits(x) - (k << 52))
    s, value = (m - 1) / (m + 1), 0.0
    for i in range(9, -1, -1):
        value = value * (s * s) + 2 / (2 * i + 1)
    return k * 0.6931471805599453 + s * value


@numba.njit(inline="always")
def uniform(counter: int) -> float:
    z = np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return 2.0 - as_float(
        np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) | 0x3FF0000000000000
    )


@numba.njit(inline="always")
def normal_pair(counter: int) -> tuple[float, float]:
    """Box and Muller, with the angle built up from a quarter of itself."""
    radius, a = math.sqrt(-2 * log(uniform(counter))), (uniform(counter + 1) - 0.5) * (math.pi / 2)
    sin = cos = 0.0
    for i in range(7, -1, -1):
        sin = INVERSE_FACTORIALS[2 * i + 1] - sin * (a * a)
        cos = INVERSE_FACTORIALS[2 * i] - cos * (a * a)
    sin, cos = 2 * sin * a * cos, cos * cos - (sin * a) ** 2
    return radius * 2 * sin * cos, radius * (cos * cos - sin * sin)


@numba.njit(**FAST)
def draw(first: int, y: Any, a: Any, b: Any, w: Any, left: Any, rate: Any) -> None:
    for i in range(len(y)):
        (z0, z1), (z2, z3) = normal_pair(first + 5 * i), normal_pair(first + 5 * i + 2)
        x0, x1 = MEAN[0] + ROOT[0, 0] * z0, MEAN[1] + ROOT[1, 0] * z0 + ROOT[1, 1] * z1
        x2 = MEAN[2] + ROOT[2, 0] * z0 + ROOT[2, 1] * z1 + ROOT[2, 2] * z2
        a[i], b[i], w[i] = x0, x1, x2 + VAR**0.5 * z3
        rate[i] = exp(BETA[0] + BETA[1] * x0 + BETA[2] * x1 + BETA[3] * x2)
    for i in range(len(y)):
        rest, term, count = (1 - uniform(first + 5 * i + 4)) * exp(rate[i]), 1.0, 0.0
        for k in range(1, 13):
            count += 1.0 if rest > term else 0.0
            rest, term = (rest - term) * k, term * rate[i]
        y[i], left[i] = count, rest
    for i in range(len(y)):
        if y[i] == 12:
            rest, term = left[i], rate[i] ** 12
            while rest > term:
                y[i] += 1
                rest, term = (rest - term) * y[i], term * rate[i]


@numba.njit(**SUMS)
def information(
    beta: Any, var: float, y: Any, a: Any, b: Any, w: Any, score: Any, out: Any
) -> None:
    b0, b1, b2, b3 = beta[0] - var * beta[3] ** 2 / 2, beta[1], beta[2], beta[3]
    s0 = s1 = s2 = s3 = j0 = j1 = j2 = j3 = j4 = j5 = j6 = j7 = j8 = j9 = 0.0
    for i in range(len(y)):
        u, v, d = a[i], b[i], w[i] - var * b3
        e = exp(b0 + b1 * u + b2 * v + b3 * w[i])
        r, eu, ev, ed = y[i] - e, e * u, e * v, e * d
        s0, s1, s2, s3 = s0 + r, s1 + r * u, s2 + r * v, s3 + y[i] * w[i] - ed
        j0, j1, j2, j3, j4 = j0 + e, j1 + eu, j2 + ev, j3 + ed, j4 + eu * u
        j5, j6, j7, j8, j9 = j5 + eu * v, j6 + eu * d, j7 + ev * v, j8 + ev * d, j9 + ed * d
    score[:] = (s0, s1, s2, s3)
    out[:] = (j0, j1, j2, j3, j1, j4, j5, j6, j2, j5, j7, j8, j3, j6, j8, j9 - var * j0)


@numba.njit(**SUMS)
def meat(beta: Any, var: float, y: Any, a: Any, b: Any, w: Any, out: Any) -> None:
    b0, b1, b2, b3 = beta[0] - var * beta[3] ** 2 / 2, beta[1], beta[2], beta[3]
    m0 = m1 = m2 = m3 = m4 = m5 = m6 = m7 = m8 = m9 = 0.0
    for i in range(len(y)):
        e = exp(b0 + b1 * a[i] + b2 * b[i] + b3 * w[i])
        p = y[i] - e
        q, r, s = p * a[i], p * b[i], p * w[i] + e * var * b3
        m0, m1, m2, m3, m4 = m0 + p * p, m1 + p * q, m2 + p * r, m3 + p * s, m4 + q * q
        m5, m6, m7, m8, m9 = m5 + q * r, m6 + q * s, m7 + r * r, m8 + r * s, m9 + s * s
    out[:] = (m0, m1, m2, m3, m1, m4, m5, m6, m2, m5, m7, m8, m3, m6, m8, m9)


@numba.njit(**FAST)
def fit(y: Any, a: Any, b: Any, w: Any, out: Any) -> None:
    """Fills `out` with (naive, corrected) by (estimate, standard error)."""
    beta, score, bread, middle = np.zeros(4), np.empty(4), np.empty(16), np.empty(16)
    for method, var in enumerate((0.0, VAR)):
        for step in range(100):
            information(beta, var, y, a, b, w, score, bread)
            if method == step == 0:  # the first pass has summed y
                beta[0] = math.log(1 + score[0] / len(y))
                continue
            for k in range(4):  # invert in place
                pivot, bread[5 * k] = 1 / bread[5 * k], 1.0
                for j in range(4):
                    bread[4 * k + j] *= pivot
                for i in range(4):
                    if i != k:
                        factor, bread[4 * i + k] = bread[4 * i + k], 0.0
                        for j in range(4):
                            bread[4 * i + j] -= factor * bread[4 * k + j]
            largest = 0.0
            for i in range(4):
                move = 0.0
                for j in range(4):
                    move += bread[4 * i + j] * score[j]
                beta[i], largest = beta[i] + move, max(largest, abs(move))
            if largest < 1e-8:
                break
        meat(beta, var, y, a, b, w, middle)
        for i in range(4):
            variance = 0.0
            for k in range(16):
                variance += bread[4 * i + k // 4] * middle[k] * bread[4 * i + k % 4]
            out[method, 0, i], out[method, 1, i] = beta[i], math.sqrt(variance)


@numba.njit(**FAST)
def study(n: int, reps: int) -> Any:
    y = np.empty(n)
    a = np.empty(n)
    b = np.empty(n)
    w = np.empty(n)
    left = np.empty(n)
    rate = np.empty(n)
    out = np.empty((reps, 2, 2, 4))
    for i in range(reps):
        draw(1 + 5 * n * i, y, a, b, w, left, rate)
        fit(y, a, b, w, out[i])
    return out


def numba_counts(data: dict[str, np.ndarray]) -> np.ndarray:
    out = np.empty((2, 2, 4))
    fit(data["y"].copy(), *data["w"].T.copy(), out)
    return out
