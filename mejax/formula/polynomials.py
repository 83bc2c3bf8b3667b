"""Polynomials as numbers. An expression that can be computed on them is a polynomial."""

from numbers import Real
from typing import Any

from .._types import Scalar

MAX_DEGREE = 10
Powers = tuple[int, ...]  # of each variable, so that (2, 1) is u₁² u₂


class Polynomial:
    """A polynomial in several variables. What no polynomial can do raises TypeError.

    Attributes:
        terms: The coefficient of each monomial, by its powers.
    """

    __array_ufunc__ = None  # so that NumPy leaves arithmetic to this class, and exp() fails

    def __init__(self, terms: dict[Powers, Scalar]) -> None:
        if max(map(sum, terms)) > MAX_DEGREE:
            raise TypeError("too high a degree")
        self.terms = terms

    @classmethod
    def variable(cls, axis: int, count: int, centre: Scalar) -> "Polynomial":
        """Return centre + u, where u is one of `count` variables."""
        return cls({(0,) * count: centre, unit_powers(axis, count): 1.0})

    def lift(self, value: Any) -> "Polynomial":
        """Return a number as a constant in the same variables, and a polynomial as it is."""
        if isinstance(value, Polynomial):
            return value
        count = len(next(iter(self.terms)))
        return Polynomial({(0,) * count: value})

    def __add__(self, other: Any) -> "Polynomial":
        terms = dict(self.terms)
        for powers, coefficient in self.lift(other).terms.items():
            terms[powers] = terms[powers] + coefficient if powers in terms else coefficient
        return Polynomial(terms)

    def __mul__(self, other: Any) -> "Polynomial":
        terms: dict[Powers, Scalar] = {}
        for left_powers, left in self.terms.items():
            for right_powers, right in self.lift(other).terms.items():
                powers = tuple(map(sum, zip(left_powers, right_powers, strict=True)))
                terms[powers] = terms[powers] + left * right if powers in terms else left * right
        return Polynomial(terms)

    def __pow__(self, power: Any) -> "Polynomial":
        if not isinstance(power, Real) or power not in range(MAX_DEGREE + 1):
            raise TypeError("not a whole power")
        result = self.lift(1.0)
        for _ in range(int(float(power))):
            result = result * self
        return result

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

    __radd__ = __add__
    __rmul__ = __mul__
    __ne__ = __eq__


def unit_powers(axis: int, count: int) -> Powers:
    """Return the powers of the monomial that is just one of `count` variables."""
    return tuple(int(variable == axis) for variable in range(count))
