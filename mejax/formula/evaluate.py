"""Evaluate a formula's expressions: arithmetic and a fixed list of functions, and nothing else."""

import ast
import difflib
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, counted, listed, unknown
from .conform import Kind, as_levels, as_numbers
from .functions import FACTORS, FUNCTIONS, SPLINES, STATEFUL, SUMMARIES
from .parse import Formula, call_name
from .table import Table

_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_LOGIC: dict[type, Any] = {
    ast.BitAnd: np.logical_and,
    ast.And: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Or: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Not: np.logical_not,
}
_COMPARISONS: dict[type, Any] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: np.isin,
    ast.NotIn: lambda x, values: ~np.isin(x, values),
}
MAX_BASIS = 200


@dataclass
class Memory:
    """What the fit learnt from its table, so that new data are read in the same way."""

    transforms: dict[str, Any] = field(default_factory=dict)  # such as the centre of scale()
    kinds: dict[tuple[str, bool], Kind] = field(default_factory=dict)
    context: dict[str, Any] = field(default_factory=dict)  # the names that the formula used


class Scope:
    """Names are looked up among the noisy terms, the columns, the context, then the functions."""

    def __init__(
        self, formula: Formula, table: Table, context: Mapping[str, Any] | None, memory: Memory
    ) -> None:
        """With no `context`, the table holds new data."""
        self.formula, self.table, self.memory = formula, table, memory
        self.is_new, self.context = context is None, memory.context if context is None else context
        self.rows: Any = slice(None)
        self.has_validation = False  # whether true values may be in another table
        self.noisy: dict[str, Any] = {}  # by alias: a term's values in the rows in use
        self.noisy_labels: set[str] = set()  # those of them that are in mc()
        self._variables: dict[tuple[str, bool], pd.Series | None] = {}

    @property
    def count(self) -> int:
        """The number of rows in use."""
        return len(self.table) if isinstance(self.rows, slice) else int(self.rows.sum())

    def variable(self, name: str, labels: bool = False) -> pd.Series | None:
        """A column, or a vector in the context with a value for each row."""
        if (name, labels) not in self._variables:
            kind = self.memory.kinds.get((name, labels)) if self.is_new else None
            values = self._find(name, labels or (kind is not None and kind.levels is not None))
            if values is not None and kind is not None:
                values = self._as_in_the_fit(name, values, kind)
            elif values is not None and not self.is_new:
                as_labels = labels or isinstance(values.dtype, pd.CategoricalDtype)
                levels = values.astype("category").cat.categories if as_labels else None
                self.memory.kinds[name, labels] = Kind(levels, self.table.holds_dates(name))
            self._variables[name, labels] = values
        return self._variables[name, labels]

    def _find(self, name: str, labels: bool) -> pd.Series | None:
        if name not in self.table.names and name in self.context:
            # A vector belongs to the fit's rows, so new data must bring their own.
            if self.is_new and (name, labels) in self.memory.kinds:
                return None
            return self.table.vector(name, self.context[name], labels)
        is_constant = name in FUNCTIONS and not (name.islower() and callable(FUNCTIONS[name]))
        if name in self.table.names or (self.table.find(name) and not is_constant):
            return self.table.column(name, labels)
        return None

    def _as_in_the_fit(self, name: str, values: pd.Series, kind: Kind) -> pd.Series:
        if kind.levels is not None:
            return as_levels(values, kind.levels)
        if self.table.holds_dates(name) and not kind.dates:
            raise InputError(f"The fit read '{name}' as numbers, but here it holds dates.")
        is_text = isinstance(values.dtype, pd.CategoricalDtype)
        return as_numbers(name, values, kind.dates) if is_text else values

    def variables(self, root: ast.AST) -> dict[str, pd.Series]:
        """The columns that an expression reads."""
        nodes = list(ast.walk(root))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = [node.func for node in calls]
        labelled = [node.args[0] for node in calls if call_name(node) in FACTORS and node.args]
        found = {}
        for node in nodes:
            if isinstance(node, ast.Name) and node not in called and node.id not in self.noisy:
                name = self.formula.label(node.id)
                if (values := self.variable(name, node in labelled)) is not None:
                    found[name] = values
        return found

    def noisy_in(self, root: ast.AST) -> set[str]:
        """The aliases of the noisy terms that an expression reads."""
        return {n.id for n in ast.walk(root) if isinstance(n, ast.Name)} & self.noisy.keys()

    def present(self, root: ast.AST) -> np.ndarray:
        present = np.ones(len(self.table), bool)
        for values in self.variables(root).values():
            present &= values.notna().to_numpy()
        return present

    def value(self, node: ast.AST, at: np.ndarray | None = None) -> Any:
        """With `at`, the node is a call, and those values take the place of its first argument."""
        try:
            with np.errstate(all="ignore"):
                return self._value(node) if at is None else self._call(node, at)  # type: ignore[arg-type]
        except InputError:
            raise
        except Exception as error:  # the functions are NumPy's, formulaic's and the user's
            raise InputError(
                f"Cannot evaluate {self.formula.label(node):.200}: {error!s:.300}"
            ) from None

    def numbers(self, node: ast.AST, what: str, gaps: bool = False) -> np.ndarray:
        """A finite number for each row in use. With `gaps`, NaN where a column is missing."""
        value, label = self.value(node), self.formula.label(node)
        rows = np.arange(len(self.table))[self.rows]
        if (
            isinstance(value, pd.Series | str)
            or np.asarray(value, object if isinstance(value, list | tuple) else None).dtype.kind
            not in "fiub"
        ):
            raise InputError(f"{what} must be numbers, but {label} holds text or categories.")
        if np.shape(value) not in ((), rows.shape):
            raise InputError(
                f"{what} must be one number for each row, but {label} has shape {np.shape(value)}."
            )
        present = self.present(node)[self.rows] if gaps else True
        values = np.broadcast_to(np.asarray(value, float), rows.shape)
        self.require_finite(np.where(present, values, 0.0) if gaps else values, label)
        return np.where(present, values, np.nan) if gaps else values

    def require_finite(self, values: np.ndarray, label: str) -> None:
        if not (finite := np.isfinite(values)).all():
            bad = np.flatnonzero(~finite.reshape(len(values), -1).all(axis=1))
            self.refuse(
                bad,
                f"{label} is not finite",
                values,
                "Correct or leave out such rows, or change the transformation.",
            )

    def refuse(self, bad: np.ndarray, problem: str, values: np.ndarray, advice: str = "") -> None:
        row = self.table.row(np.arange(len(self.table))[self.rows][bad[0]])
        more = f", and {counted(len(bad) - 1, 'more row')} like it" if len(bad) > 1 else ""
        raise InputError(f"{problem}: it is {values[bad[0]]} in {row}{more}. {advice}".strip())

    def _value(self, node: ast.AST, labels: bool = False) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name() | ast.Attribute():
                return self._named(node, labels)
            case ast.Tuple() | ast.List():
                return [self._value(item) for item in node.elts]
            case ast.UnaryOp():
                return self._apply(node.op, [node.operand])
            case ast.BinOp():
                return self._apply(node.op, [node.left, node.right])
            case ast.BoolOp():
                return reduce(_LOGIC[type(node.op)], self._operands(node.values))
            case ast.Compare() if len(node.ops) == 1 and type(node.ops[0]) in _COMPARISONS:
                sides = [np.asarray(self._value(side)) for side in (node.left, *node.comparators)]
                if len({side.dtype.kind in "fiub" for side in sides}) > 1:
                    raise InputError(f"{self.formula.label(node)} compares numbers with text.")
                return _COMPARISONS[type(node.ops[0])](*sides)
            case ast.Call():
                return self._call(node)
        raise InputError(
            f"A formula cannot hold {self.formula.label(node):.80}. Compute it first, as a column."
        )

    def _named(self, node: ast.AST, labels: bool = False, called: bool = False) -> Any:
        name = self.formula.label(node)
        if isinstance(node, ast.Name) and node.id in self.noisy:
            return self.noisy[node.id]
        if not called and (values := self.variable(name, labels)) is not None:
            if isinstance(values.dtype, pd.CategoricalDtype):
                return values[self.rows].reset_index(drop=True).cat.remove_unused_categories()
            if labels:
                return values[self.rows].reset_index(drop=True).astype("category")
            if values.dtype.kind == "b" and not values[self.rows].hasnans:
                return values[self.rows].to_numpy(bool)
            if values.dtype == np.float64:
                return values.to_numpy()[self.rows]
            return values.to_numpy(float, na_value=np.nan)[self.rows]
        if name in self.context:
            return self.memory.context.setdefault(name, self.context[name])
        if name in FUNCTIONS and (called or name != "c"):
            return FUNCTIONS[name]
        if called:
            raise _unknown_function(name, self.context)
        raise unknown("column", name, [*self.table.names, *self.context])

    def _operands(self, nodes: list[ast.expr]) -> list[np.ndarray]:
        values = [self._value(x) for x in nodes]
        for node, value in zip(nodes, values, strict=True):
            if isinstance(value, pd.Series | str | bytes | None):
                raise InputError(
                    f"{self.formula.label(node):.80} is text or categories, so it cannot be used "
                    "in arithmetic."
                )
        return [np.asarray(value, float) for value in values]

    def _apply(self, op: ast.AST, operands: list[ast.expr]) -> Any:
        function = _OPERATORS.get(type(op)) or _LOGIC.get(type(op))
        if function is None:
            raise InputError(f"A formula cannot use the operator {type(op).__name__}.")
        return function(*self._operands(operands))

    def _call(self, node: ast.Call, at: np.ndarray | None = None) -> Any:
        name, function = self.formula.label(node.func), self._named(node.func, called=True)
        args = [
            self._value(arg, name in FACTORS and not i) if i or at is None else at
            for i, arg in enumerate(node.args)
        ]
        options = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        if name in self.context:
            return function(*args, **options)
        key, label = ast.unparse(node), f"{self.formula.label(node):.80}"
        too_many = isinstance(function, np.ufunc) and len(args) > function.nin
        if too_many or any(k.startswith("_") or k == "out" for k in options):
            raise InputError(f"{label} has an argument too many.")
        if name.removeprefix("np.") in SUMMARIES:
            if len(args) != 1:
                raise InputError(
                    f"{name}() takes one column. To compare values row by row, use maximum() or "
                    "minimum()."
                )
            if key not in self.memory.transforms:
                self.memory.transforms[key] = function(args[0][~np.isnan(args[0])], **options)
            return self.memory.transforms[key]
        if name in (*SPLINES, "poly"):
            _require_few_columns(label, [*args[1:4], options.get("df"), options.get("degree")])
        if name == "bs" and (at is not None or self.noisy_in(node)):
            options.setdefault("extrapolation", "extend")  # a true value can lie past the readings
        if name in (*STATEFUL, "relevel"):
            options["_state"] = self.memory.transforms.setdefault(key, {})
        return function(*args, **options)


def _require_few_columns(label: str, sizes: list[Any]) -> None:
    for x in sizes:
        if np.size(x) > MAX_BASIS or (np.ndim(x) == 0 and x is not None and x > MAX_BASIS):
            raise InputError(f"{label} asks for more than {MAX_BASIS} columns.")


def _unknown_function(name: str, context: Mapping[str, Any]) -> InputError:
    known = {**FUNCTIONS, **context}
    names = [own for own, value in known.items() if callable(value) and "." not in own]
    names += ["me", "mc", "offset", "strata", "Surv", "s", "spatial"]
    by_case = {own.lower(): own for own in names}
    nearest = [by_case[x] for x in difflib.get_close_matches(name[:200].lower(), by_case, 3, 0.5)]
    hint = f" Did you mean {listed(map(repr, nearest))}?" if nearest else ""
    return InputError(
        f"Unknown function '{name[:200]}'.{hint} Give your own functions in context=."
    )
