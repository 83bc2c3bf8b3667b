"""A whole formula as a JAX function of one row, with all that its table decided held fixed."""

import ast
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._errors import InputError, unknown
from .._jax import Array, frozen_tree, static
from ..measurement import Observed
from .continuous import instruments_in
from .evaluate import Scope
from .expressions import Expression, Rewriter
from .functions import FACTORS
from .inputs import Inputs
from .matrix import Coding, Part
from .noisy import Term
from .parse import call_name
from .recipe import Covariates, presence
from .response import counts_in
from .roles import Roles
from .survival import arguments

Product = tuple[tuple[int, int], ...]  # each factor is a source of columns, and one of them


@frozen_tree
class Lookup:
    """The row of a table that a value picks. A gap, or a value that is no level, gives NaN."""

    value: Expression
    levels: Array
    table: Array

    def __call__(self, values: list[Array]) -> list[Array]:
        found = self.value(values)[0] == self.levels
        return list(jnp.where(found.any(), jnp.where(found, 1.0, 0.0) @ self.table, np.nan))


Source = Expression | Lookup


class Values(NamedTuple):
    y: Array
    covariates: Covariates
    observed: list[Observed]
    prior: Array
    chance: Array
    times: list[Array]  # the stop, and any start
    present: Array


def _vector(sources: tuple[Source, ...], values: list[Array]) -> Array:
    columns = [x for source in sources for x in source(values)]
    return jnp.array(columns, float) if columns else None


@frozen_tree
class RowFormula:
    names: tuple[str, ...] = static()
    needed: tuple[int, ...] = static()  # without which a row is dropped
    exact: tuple[Product, ...] = static()
    carried: tuple[Product, ...] = static()
    related: tuple[Product, ...] = static()
    sources: tuple[Source, ...]
    response: tuple[Source, ...]  # y, or successes and failures; nothing if it is noisy
    readings: tuple[tuple[Source, ...], ...]  # for each noisy term
    beside: tuple[tuple[Source, ...], ...]
    offsets: tuple[Source, ...]
    weights: tuple[Source, ...]
    chances: tuple[Source, ...]
    times: tuple[Source, ...]

    def __call__(self, row: dict[str, Array]) -> Values:
        for name in self.names:
            if name not in row:
                raise unknown("column", name, row)
        values = [jnp.asarray(row[name], float) for name in self.names]
        columns = [source(values) for source in self.sources]

        def products(each: tuple[Product, ...]) -> Array:
            made = [math.prod(columns[i][j] for i, j in product) for product in each]
            return jnp.array(made, float) if made else None

        def one(sources: tuple[Source, ...]) -> Array:
            return _vector(sources, values).sum() if sources else None

        observed = [
            Observed(_vector(readings, values), _vector(beside, values))
            for readings, beside in zip(self.readings, self.beside, strict=True)
        ]
        present = jnp.array(True)
        for i in self.needed:
            present &= values[i] == values[i]
        for term in observed:
            present &= term.readings.shape[-1] == 1 or term.count > 0
        prior, y = one(self.weights), one(self.response[:1]) if self.response else observed[-1].mean
        if len(self.response) == 2:
            trials = one(self.response)
            y, prior = y / trials, trials if prior is None else prior * trials
            present &= trials != 0
        covariates = Covariates(
            x=products(self.exact) if self.exact else jnp.zeros(0),
            recorded=None,
            offset=one(self.offsets),
            carried=products(self.carried),
            related=products(self.related),
        )
        times = [source(values)[0] for source in self.times]
        return Values(y, covariates, observed, prior, one(self.chances), times, present)


class _Builder:
    def __init__(self, inputs: Inputs, scope: Scope) -> None:
        self.recipe, self.scope = inputs.recipe, scope
        self.names: list[str] = []
        self.sources: list[Source] = []
        self.codings: dict[Coding, tuple[int, int]] = {}
        self.expression = Rewriter(scope, self.place)

    def position(self, name: str) -> int:
        own = self.scope.table.find(name)
        if own is None:
            raise InputError(f"{name} is not a column of the row.")
        if own not in self.names:
            self.names.append(own)
        return self.names.index(own)

    def place(self, node: ast.expr) -> int | None:
        return self.position(self.scope.formula.label(node)) if isinstance(node, ast.Name) else None

    def role(self, given: Any) -> tuple[Source, ...]:
        if given is not None and not isinstance(given, str):
            raise InputError("Only a column's name can be read from a row.")
        return () if given is None else (Expression(source=f"v{self.position(given)}"),)

    def source(self, own: Source) -> int:
        self.sources.append(own)
        return len(self.sources) - 1

    def part(self, coding: Coding, j: int) -> tuple[int, int]:
        if coding not in self.codings:
            node = self.scope.formula.factors[coding.expr]
            if isinstance(node, ast.Call) and call_name(node) in FACTORS:
                values = self.scope.numbers(node.args[0], "A factor")
                levels, firsts = np.unique(values, return_index=True)
                table = self.recipe.matrix.coded(self.scope, coding)[firsts]
                lookup = Lookup(value=self.expression(node.args[0]), levels=levels, table=table)
                self.codings[coding] = self.source(lookup), 0
            else:  # a basis that spans the intercept loses its first column
                self.codings[coding] = self.source(self.expression(node)), int(coding.reduced)
        source, first = self.codings[coding]
        return source, first + j

    def product(self, parts: list[Part] | tuple[Part, ...]) -> Product:
        return tuple(self.part(*part) for part in parts)

    def carriers(self) -> tuple[list[Product], list[Product]]:
        own, matrix = self.recipe.carriers, self.recipe.matrix
        if own is None:
            return [], []
        parts: list[Product] = [((self.source(self.expression(node)), 0),) for node in own.parts]
        widths = {coding: matrix.coded(self.scope, coding).shape[1] for coding in own.codings}
        variables = [self.product([(c, j)]) for c, width in widths.items() for j in range(width)]
        return parts + [self.product(product) for product in own.products], parts + variables

    def reading(self, term: Term, node: ast.expr) -> Source:
        if term.levels is None:
            return self.expression(node)
        levels = term.levels.to_numpy(float)
        codes = np.arange(len(levels), dtype=float)[:, None]
        return Lookup(value=self.expression(node), levels=levels, table=codes)

    def beside(self, term: Term, node: ast.Call) -> tuple[Source, ...]:
        given = {str(keyword.arg): keyword.value for keyword in node.keywords}
        if term.observed.beside is None:
            return ()
        if "truth" in given:
            return (self.reading(term, given["truth"]),)
        if "instrument" in given:
            return tuple(map(self.expression, instruments_in(given["instrument"])))
        if "var" in given:
            return (self.expression(given["var"]),)
        return (self.expression(ast.BinOp(given["sd"], ast.Pow(), ast.Constant(2))),)


def row_formula(inputs: Inputs, scope: Scope, roles: Roles, family: Any) -> RowFormula:
    """It raises `InputError` for a formula that cannot be computed from one row of numbers."""
    recipe, formula, build = inputs.recipe, inputs.recipe.formula, _Builder(inputs, scope)
    calls: list[Any] = [*recipe.calls.all.values(), formula.response][: len(inputs.noisy)]
    terms, times = list(zip(inputs.noisy, calls, strict=True)), []
    response = (
        [] if inputs.response.term else counts_in(formula.response, family) or [formula.response]
    )
    if isinstance(formula.response, ast.Call) and inputs.is_survival:
        start, stop, event = arguments(formula.response)
        response, times = [event], [stop] if start is None else [stop, start]
    parts = recipe.matrix.parts(scope, {recipe.matrix.owners[j] for j in recipe.exact})
    exact, (carried, related) = [build.product(parts[j]) for j in recipe.exact], build.carriers()
    weights, rows = build.role(roles.weights), scope.rows
    scope.rows = slice(None)
    needs = presence(scope, [formula.response, *calls, *formula.factors.values()])
    scope.rows = rows
    needed = [name for name in (*needs, roles.weights) if name and scope.table.find(name)]
    sources: dict[str, Any] = {
        "response": tuple(map(build.expression, response)),
        "readings": tuple(tuple(build.reading(t, arg) for arg in node.args) for t, node in terms),
        "beside": tuple(build.beside(*each) for each in terms),
        "offsets": tuple(build.expression(node.args[0]) for node in formula.special("offset")),
        "chances": build.role(roles.sampled),
        "times": tuple(map(build.expression, times)),
    }
    return RowFormula(
        needed=tuple(map(build.position, needed)),
        names=tuple(build.names),
        exact=tuple(exact),
        carried=tuple(carried),
        related=tuple(related),
        sources=tuple(build.sources),
        weights=weights,
        **sources,
    )
