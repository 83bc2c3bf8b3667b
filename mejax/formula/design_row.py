"""The design row d(x) of any formula, as a JAX function of the true covariates.

Each noisy column is a product of something exact, of codes of mc() levels, and of curves in the
me() covariates. The curves are the features, so a rule's nodes never touch the rest.
"""

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, frozen_tree, static
from ..methods.model import Columns, Record
from ..scores.row import Monomials, NoisyColumns
from .evaluate import Scope
from .expressions import Expression, Rewriter
from .matrix import Coding, Matrix, Part
from .noisy import Calls, Term
from .polynomials import Polynomial

MAX_MONOMIALS, MAX_COMBINATIONS = 40, 64
Curves = tuple[tuple[int, int], ...]  # a product, each of an expression and one of its columns


class Product(NamedTuple):
    carrier: int | None  # the place of its exact part among the carried values
    codes: tuple[tuple[int, int, int], ...]  # each a mc() term, a table and its column
    curves: Curves


@frozen_tree
class Products(Columns):
    products: tuple[Product, ...] = static()
    size: int = static()  # the number of me() covariates
    sizes: tuple[int, ...] = static()
    powers: Monomials | None = static(default=None)
    expressions: tuple[Expression, ...]  # of the true covariates, and then the carried values
    tables: tuple[Array, ...]  # a row of codes for each level
    # For the solver, x is centres + u, and the columns are (g - shift) rotation + z beside.
    centres: Array
    shift: Array = None
    rotation: Array = None
    beside: Array = None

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
        return list(dict.fromkeys(product.curves for product in self.products if product.curves))

    def curves(self, x: Sequence[Any], carried: Sequence[Array]) -> list[Any]:
        """The value of each distinct product of curves."""
        values = [expression([*x, *carried]) for expression in self.expressions]
        return [math.prod(values[e][j] for e, j in own) for own in self.distinct]

    def polynomials(self, carried: Sequence[Array]) -> list[Polynomial]:
        x = [Polynomial.variable(a, self.size, self.centres[a]) for a in range(self.size)]
        return [x[0] ** 0 * value for value in self.curves(x, carried)]

    def at(self, record: Record, levels: Sequence[Array]) -> NoisyColumns:
        carried = [] if record.carried is None else list(record.carried)
        if self.powers is None:
            slots = np.eye(len(self.distinct) + 1)
            rows = dict(zip([(), *self.distinct], slots, strict=True))

            def features(u: Array) -> Array:
                return jnp.stack(self.curves(list(self.centres + u), carried))

        else:
            keys = [(0,) * self.size, *self.powers]
            each: list[Array] = [np.eye(len(keys))[0]]
            each += [
                jnp.array([own.terms.get(k, 0.0) for k in keys])
                for own in self.polynomials(carried)
            ]
            rows = dict(zip([(), *self.distinct], each, strict=True))
            features = super().at(record, levels).features  # type: ignore[assignment]
        scaled = []
        for carrier, codes, curves in self.products:
            scale = math.prod(levels[term] @ self.tables[i][:, j] for term, i, j in codes)
            scaled.append((scale if carrier is None else scale * carried[carrier]) * rows[curves])
        both = jnp.stack(scaled)
        base = (both[:, 0] - self.shift) @ self.rotation
        if record.z is not None:
            base += record.z @ self.beside
        return NoisyColumns(features, self.powers, base, self.rotation.T @ both[:, 1:])


@dataclass
class Carriers:
    """The exact values that the noisy columns need from each row."""

    parts: list[ast.expr]  # of the curves' expressions
    products: list[tuple[Part, ...]]

    @property
    def codings(self) -> list[Coding]:
        return list(dict.fromkeys(coding for product in self.products for coding, _ in product))

    def assemble(
        self, parts: list[Array], coded: dict[Coding, list[Array]]
    ) -> tuple[list[Array], list[Array]]:
        """The carried values, and the exact variables that they are made of."""
        products = [math.prod(coded[c][j] for c, j in product) for product in self.products]
        return parts + products, parts + [x for coding in self.codings for x in coded[coding]]

    def read(self, scope: Scope, matrix: Matrix) -> tuple[list[Array], list[Array]]:
        parts = [scope.numbers(node, "What is beside a noisy covariate") for node in self.parts]
        return self.assemble(parts, {c: list(matrix.coded(scope, c).T) for c in self.codings})


def _position(items: list[Any], item: Any, key: Any = lambda x: x) -> int:
    """Of an item in a list, to which it is added if need be."""
    keys = [key(x) for x in items]
    if key(item) not in keys:
        items.append(item)
        return len(keys)
    return keys.index(key(item))


class _Builder:
    def __init__(self, scope: Scope, matrix: Matrix, calls: Calls, labels: list[Term]) -> None:
        self.scope, self.matrix, self.calls, self.labels = scope, matrix, calls, labels
        self.carriers = Carriers([], [])
        self.curves: list[str] = []
        self.tables: list[Coding] = []

    def place(self, node: ast.expr) -> int | None:
        if isinstance(node, ast.Name) and node.id in self.calls.continuous:
            return list(self.calls.continuous).index(node.id)
        if self.scope.noisy_in(node):
            return None
        return len(self.calls.continuous) + _position(self.carriers.parts, node, ast.dump)

    def label_of(self, expr: str) -> int | None:
        node = self.scope.formula.factors[expr]
        noisy = self.scope.noisy_in(node)
        if not noisy & self.calls.labels.keys():
            return None
        if len(noisy) > 1 or self.scope.variables(node):
            raise InputError(
                f"{self.scope.formula.label(expr)} has a mc() term and another variable in one "
                "function. Write it as an interaction, with * or :."
            )
        return list(self.calls.labels).index(noisy.pop())

    def product(self, parts: list[Part]) -> Product:
        exact, codes, curves = [], [], []
        for coding, j in parts:
            if (label := self.label_of(coding.expr)) is not None:
                codes.append((label, _position(self.tables, coding), j))
            elif self.scope.noisy_in(self.scope.formula.factors[coding.expr]):
                # A basis that spans the intercept loses its first column.
                curves.append((_position(self.curves, coding.expr), j + coding.reduced))
            else:
                exact.append((coding, j))
        carrier = _position(self.carriers.products, tuple(exact)) if exact else None
        return Product(carrier, tuple(codes), tuple(sorted(curves)))

    def table(self, coding: Coding) -> np.ndarray:
        codes = self.labels[self.label_of(coding.expr) or 0].mean
        firsts = [np.argmax(codes == level) for level in range(int(codes.max()) + 1)]
        return self.matrix.coded(self.scope, coding)[firsts]


def _monomials(columns: Products, carried: list[Array]) -> Monomials | None:
    """Those of the curves, with every covariate itself first; None if they are not polynomials."""
    units = [tuple(int(a == b) for b in range(columns.size)) for a in range(columns.size)]
    try:
        with np.errstate(all="ignore"):
            polynomials = columns.polynomials([x[0] for x in carried])
    except Exception:  # a user's function can fail on a polynomial in any way
        return None
    higher = sorted({key for own in polynomials for key in own.terms if sum(key) > 1})
    return (*units, *higher) if len(higher) <= MAX_MONOMIALS else None


def plain_degrees(matrix: Matrix, calls: Calls, noisy: list[int]) -> list[tuple[int, int]] | None:
    """Each noisy column's covariate and power, if all are me() terms with their `degree=`."""
    terms = [matrix.terms[matrix.owners[j]] for j in noisy]
    if calls.labels or any(len(term) > 1 or term[0] not in calls.powers for term in terms):
        return None
    order = list(calls.continuous)
    return [
        (order.index(alias), power) for alias, power in (calls.powers[term[0]] for term in terms)
    ]


def build_products(
    scope: Scope, matrix: Matrix, calls: Calls, terms: list[Term], parts: list[list[Part]]
) -> tuple[Products, Carriers]:
    """From the factors of each noisy column. `terms` has the me() terms first, and mc() last."""
    size = len(calls.continuous)
    sizes = tuple(len(term.levels) for term in terms[size:] if term.levels is not None)
    if math.prod(sizes) > MAX_COMBINATIONS:
        raise InputError(
            f"The mc() terms have {math.prod(sizes)} combinations of levels, and the limit is "
            f"{MAX_COMBINATIONS}."
        )
    builder = _Builder(scope, matrix, calls, terms[size:])
    products = [builder.product(own) for own in parts]
    rewrite = Rewriter(scope, builder.place)
    expressions = tuple(rewrite(scope.formula.factors[expr]) for expr in builder.curves)
    before = len(builder.carriers.parts)
    columns = Products(
        products=tuple(
            p if p.carrier is None else p._replace(carrier=before + p.carrier) for p in products
        ),
        size=size,
        sizes=sizes,
        expressions=expressions,
        tables=tuple(map(builder.table, builder.tables)),
        centres=np.array([term.mean.mean() for term in terms[:size]]),
    )
    carried = builder.carriers.read(scope, matrix)[0]
    return replace(columns, powers=_monomials(columns, carried)), builder.carriers
