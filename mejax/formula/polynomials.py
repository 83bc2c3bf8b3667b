"""Polynomials as numbers. An expression that can be computed on them is a polynomial."""

import math
from numbers import Real
from typing import Any

from .._jax import Array

MAX_DEGREE = 10


class Polynomial:
    """Coefficients by the power of each variable. What no polynomial can do raises TypeError."""

    __array_ufunc__ = None

    def __init__(self, terms: dict[tuple[int, ...], Array]) -> None:
        if max(map(sum, terms)) > MAX_DEGREE:
            raise TypeError("too high a degree")
        self.terms = terms

    @classmethod
    def variable(cls, axis: int, count: int, centre: Array) -> "Polynomial":
        """centre + u, where u is one of `count` variables."""
        return cls({(0,) * count: centre, tuple(int(a == axis) for a in range(count)): 1.0})

    def _like(self, other: Any) -> "Polynomial":
        constant = (0,) * len(next(iter(self.terms)))
        return other if isinstance(other, Polynomial) else Polynomial({constant: other})

    def __add__(self, other: Any) -> "Polynomial":
        own, added = self.terms, self._like(other).terms
        return Polynomial(own | {k: own[k] + v if k in own else v for k, v in added.items()})

    def __mul__(self, other: Any) -> "Polynomial":
        terms: dict[tuple[int, ...], Array] = {}
        for left, a in self.terms.items():
            for right, b in self._like(other).terms.items():
                key = tuple(r + s for r, s in zip(left, right, strict=True))
                terms[key] = terms[key] + a * b if key in terms else a * b
        return Polynomial(terms)

    def __pow__(self, power: Any) -> "Polynomial":
        if not isinstance(power, Real) or power not in range(MAX_DEGREE + 1):
            raise TypeError("not a whole power")
        return math.prod([self] * int(float(power)), start=self._like(1.0))  # type: ignore[call-overload]

    def __truediv__(self, other: Any) -> "Polynomial":
        return self * (1.0 / other)

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __pos__(self) -> "Polynomial":
        return self

    def __sub__(self, other: Any) -> "Polynomial":
        return self + -other

    def __rsub__(self, other: Any) -> "Polynomial":
        return -self + other

    def __eq__(self, other: object) -> bool:
        raise TypeError("a comparison")

    __radd__, __rmul__, __ne__ = __add__, __mul__, __eq__
