"""The design row d(x) of any formula, as a JAX function of the true covariates.

Each noisy column is a product of up to three things. In age:mc(smokes):exp(me(w)) they are

- a *carrier*, which is exact and is carried with each row: age;
- *codes*, which depend on the true level of a mc() term: the dummy of smokes;
- *curves* in the me() covariates: exp(w).

Only the curves change from one node of a quadrature to the next. So they are the row's features,
and the carriers and codes go into the matrix that turns features into columns.
"""

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import frozen_tree, static
from .._types import Array
from ..methods.model import Columns, Record
from ..scores.row import Monomials, NoisyColumns
from .evaluate import Scope
from .expressions import Expression, Rewriter
from .matrix import Coding, Matrix, Part
from .noisy import Calls, Term
from .polynomials import Polynomial, unit_powers

MAX_MONOMIALS = 40
MAX_COMBINATIONS = 64  # of the levels of the mc() terms
Curves = tuple[tuple[int, int], ...]  # a product, each factor an expression and one of its columns
Item = TypeVar("Item")


class Product(NamedTuple):
    """The three parts of one noisy column."""

    carrier: int | None  # the place of its exact part among the carried values
    codes: tuple[tuple[int, int, int], ...]  # each a mc() term, a table and that table's column
    curves: Curves


@frozen_tree
class Products(Columns):
    """The noisy columns of a formula that has more than powers of its me() terms.

    The solver works with u = x - centres. For the formula's noisy columns g and its own exact
    columns z, its noisy columns are (g - shift) @ rotation + z @ beside. Those three arrays are
    None until the solver's coordinates have been chosen.

    Attributes:
        products: The parts of each column.
        size: The number of me() covariates.
        sizes: The number of levels of each mc() covariate.
        powers: The monomials in u that span the curves, or None if they are not polynomials.
        expressions: Functions of the true covariates, and then of the carried values.
        tables: For each coding of a mc() term, a row of codes for each level.
    """

    products: tuple[Product, ...] = static()
    size: int = static()
    sizes: tuple[int, ...] = static()
    powers: Monomials | None = static(default=None)
    expressions: tuple[Expression, ...]
    tables: tuple[Array, ...]
    centres: np.ndarray
    shift: Array | None = None
    rotation: Array | None = None
    beside: Array | None = None

    @property
    def count(self) -> int:
        return len(self.products)

    @property
    def noisy(self) -> int:
        return self.size

    @property
    def levels(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def monomials(self) -> Monomials | None:
        return self.powers

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def distinct(self) -> list[Curves]:
        """The products of curves that the columns use, each listed once."""
        return list(dict.fromkeys(product.curves for product in self.products if product.curves))

    def curves(self, x: Sequence[Any], carried: Sequence[Array]) -> list[Any]:
        """Return the value of each distinct product of curves, at the true covariates x."""
        values = [expression([*x, *carried]) for expression in self.expressions]
        return [
            math.prod(values[expression][column] for expression, column in factors)
            for factors in self.distinct
        ]

    def polynomials(self, carried: Sequence[Array]) -> list[Polynomial]:
        """Return each distinct product of curves as a polynomial in u, or raise TypeError."""
        x = [Polynomial.variable(axis, self.size, self.centres[axis]) for axis in range(self.size)]
        return [x[0].lift(value) for value in self.curves(x, carried)]

    def at(self, record: Record, levels: Sequence[Array]) -> NoisyColumns:
        """Return one row's columns, given a one-hot vector for the level of each mc() covariate."""
        assert self.shift is not None
        assert self.rotation is not None
        assert self.beside is not None
        carried = [] if record.carried is None else list(record.carried)
        features: Callable[[Array], Array]
        if self.powers is None:

            def features(u: Array) -> Array:
                return jnp.stack(self.curves(list(self.centres + u), carried))

        else:
            features = super().at(record, levels).features

        # Each row of `weights` gives a column as a combination of 1 and the features.
        in_features = self._in_features(carried)
        weights = jnp.stack(
            [
                self._multiplier(product, carried, levels) * in_features[product.curves]
                for product in self.products
            ]
        )
        constant = (weights[:, 0] - self.shift) @ self.rotation
        if record.z is not None:
            constant += record.z @ self.beside
        return NoisyColumns(features, self.powers, constant, self.rotation.T @ weights[:, 1:])

    def _in_features(self, carried: Sequence[Array]) -> dict[Curves, Array]:
        """Return each product of curves, and the empty one, in terms of 1 and the features."""
        vectors: list[Array]
        if self.powers is None:  # the products are themselves the features
            vectors = list(np.eye(len(self.distinct) + 1))
        else:
            monomials = [(0,) * self.size, *self.powers]
            vectors = [np.eye(len(monomials))[0]]
            for polynomial in self.polynomials(carried):
                vectors.append(jnp.array([polynomial.terms.get(key, 0.0) for key in monomials]))
        return dict(zip([(), *self.distinct], vectors, strict=True))

    def _multiplier(
        self, product: Product, carried: Sequence[Array], levels: Sequence[Array]
    ) -> Any:
        """Return the part of a column that the me() covariates do not change."""
        factors = [
            levels[term] @ self.tables[table][:, column] for term, table, column in product.codes
        ]
        if product.carrier is not None:
            factors.append(carried[product.carrier])
        return math.prod(factors)


@dataclass
class Carriers:
    """The exact values that the noisy columns need from each row.

    Attributes:
        parts: The exact parts inside the curves, such as age in exp(w * age). They come first.
        products: The exact factors of each column that has some.
    """

    parts: list[ast.expr]
    products: list[tuple[Part, ...]]

    @property
    def codings(self) -> list[Coding]:
        """The factors that the products use, each listed once."""
        return list(dict.fromkeys(coding for product in self.products for coding, _ in product))

    def read(self, scope: Scope, matrix: Matrix) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return the carried columns, and the columns of the exact variables they are made of."""
        parts = [scope.numbers(node, "What is beside a noisy covariate") for node in self.parts]
        coded = {coding: matrix.coded(scope, coding) for coding in self.codings}
        products = [
            np.prod([coded[coding][:, column] for coding, column in product], axis=0)
            for product in self.products
        ]
        variables = [column for block in coded.values() for column in block.T]
        return parts + products, parts + variables


def _position(items: list[Item], item: Item) -> int:
    """Return the position of an item in a list, to which it is added if need be."""
    if item not in items:
        items.append(item)
    return items.index(item)


class _Builder:
    """Sorts the factors of the noisy columns into carriers, codes and curves."""

    def __init__(self, scope: Scope, matrix: Matrix, calls: Calls, label_terms: list[Term]) -> None:
        self.scope = scope
        self.matrix = matrix
        self.calls = calls
        self.label_terms = label_terms
        self.carriers = Carriers(parts=[], products=[])
        self.curves: list[str] = []  # the factors that depend on a me() covariate
        self.tables: list[Coding] = []  # the codings that depend on a mc() covariate

    def product(self, parts: list[Part]) -> Product:
        """Return a column's product. Its carrier is a position among `carriers.products`."""
        exact = []
        codes = []
        curves = []
        for coding, column in parts:
            label_term = self._label_term(coding.expr)
            if label_term is not None:
                codes.append((label_term, _position(self.tables, coding), column))
            elif self.scope.noisy_in(self.scope.formula.factors[coding.expr]):
                # A basis that spans the intercept loses its first column.
                curves.append((_position(self.curves, coding.expr), column + coding.reduced))
            else:
                exact.append((coding, column))
        carrier = _position(self.carriers.products, tuple(exact)) if exact else None
        return Product(carrier, tuple(codes), tuple(sorted(curves)))

    def place(self, node: ast.expr) -> int | None:
        """Return the position of a part of a curve among the true covariates and carried values.

        It is None for a part that is computed from a true covariate.
        """
        covariates = list(self.calls.continuous)
        if isinstance(node, ast.Name) and node.id in covariates:
            return covariates.index(node.id)
        if self.scope.noisy_in(node):
            return None
        known = [ast.dump(part) for part in self.carriers.parts]
        position = _position(known, ast.dump(node))
        if position == len(self.carriers.parts):
            self.carriers.parts.append(node)
        return len(covariates) + position

    def table(self, coding: Coding) -> np.ndarray:
        """Return a coding's values at each level of its mc() term, as (levels, columns)."""
        position = self._label_term(coding.expr)
        assert position is not None
        first_rows = np.unique(self.label_terms[position].mean, return_index=True)[1]
        return self.matrix.coded(self.scope, coding)[first_rows]

    def _label_term(self, factor: str) -> int | None:
        """Return the position of the mc() term that a factor depends on, if there is one."""
        node = self.scope.formula.factors[factor]
        aliases = self.scope.noisy_in(node)
        if not aliases & self.calls.labels.keys():
            return None
        if len(aliases) > 1 or self.scope.variables(node):
            raise InputError(
                f"{self.scope.formula.label(factor)} has a mc() term and another variable in one "
                "function. Write it as an interaction, with * or :."
            )
        return list(self.calls.labels).index(aliases.pop())


def _monomials(columns: Products, carried: list[np.ndarray]) -> Monomials | None:
    """Return the monomials of the curves, with each covariate itself first.

    It is None if the curves are not polynomials, or have too many terms.
    """
    try:
        with np.errstate(all="ignore"):
            polynomials = columns.polynomials([values[0] for values in carried])
    except Exception:  # a user's function can fail on a polynomial in any way
        return None
    linear = [unit_powers(axis, columns.size) for axis in range(columns.size)]
    higher = {
        powers for polynomial in polynomials for powers in polynomial.terms if sum(powers) > 1
    }
    return (*linear, *sorted(higher)) if len(higher) <= MAX_MONOMIALS else None


def plain_degrees(matrix: Matrix, calls: Calls, noisy: list[int]) -> list[tuple[int, int]] | None:
    """Return the covariate and power of each noisy column of the matrix.

    It is None unless they are all me() terms alone, with the powers of their `degree=`.
    """
    if calls.labels:
        return None
    covariates = list(calls.continuous)
    degrees = []
    for column in noisy:
        term = matrix.terms[matrix.owners[column]]
        if len(term) > 1 or term[0] not in calls.powers:
            return None
        alias, power = calls.powers[term[0]]
        degrees.append((covariates.index(alias), power))
    return degrees


def build_products(
    scope: Scope, matrix: Matrix, calls: Calls, terms: list[Term], columns: list[list[Part]]
) -> tuple[Products, Carriers]:
    """Return the design row, and what it needs from each row, from each noisy column's factors.

    `terms` has the me() terms first, and then the mc() terms.
    """
    continuous_terms = terms[: len(calls.continuous)]
    label_terms = terms[len(calls.continuous) :]
    sizes = tuple(len(term.levels) for term in label_terms if term.levels is not None)
    if math.prod(sizes) > MAX_COMBINATIONS:
        raise InputError(
            f"The mc() terms have {math.prod(sizes)} combinations of levels, and the limit is "
            f"{MAX_COMBINATIONS}."
        )
    builder = _Builder(scope, matrix, calls, label_terms)
    products = [builder.product(parts) for parts in columns]
    rewrite = Rewriter(scope, builder.place)
    expressions = tuple(rewrite(scope.formula.factors[factor]) for factor in builder.curves)
    # Only now is it known how many parts of curves come before the products in the carried values.
    for column, product in enumerate(products):
        if product.carrier is not None:
            products[column] = product._replace(
                carrier=len(builder.carriers.parts) + product.carrier
            )
    design = Products(
        products=tuple(products),
        size=len(continuous_terms),
        sizes=sizes,
        expressions=expressions,
        tables=tuple(map(builder.table, builder.tables)),
        centres=np.array([term.mean.mean() for term in continuous_terms]),
    )
    carried, _ = builder.carriers.read(scope, matrix)
    return replace(design, powers=_monomials(design, carried)), builder.carriers
