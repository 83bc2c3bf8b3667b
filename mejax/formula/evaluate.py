"""Evaluate a formula's expressions: arithmetic and a fixed list of functions, and nothing else."""

import ast
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from .. import laws
from .._errors import InputError, unknown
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
_NUMPY = (
    "abs absolute arccos arcsin arcsinh arctan cbrt ceil clip cos exp exp2 expm1 floor log log10 "
    "log1p log2 maximum minimum power round sign sin sqrt square tan tanh where pi e"
).split()
_SUMMARIES = "mean median std min max".split()  # remembered from the fit, for `predict`
_STATEFUL = "bs cc cr center poly scale standardize".split()
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
MAX_BASIS = 200
FUNCTIONS: dict[str, Any] = {
    **{
        f"{prefix}{name}": getattr(np, name)
        for name in (*_NUMPY, *_SUMMARIES)
        for prefix in ("np.", "")
    },
    **{name: TRANSFORMS[name] for name in (*_STATEFUL, *_CONTRASTS, "C", "I")},
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "sum", "helmert", "diff", "poly")
    },
    **{
        f"{prefix}{name}": getattr(laws, name)
        for name in ("Normal", "Laplace", "Gumbel", "Gamma", "Uniform", "Zero")
        for prefix in ("", "laws.")
    },
    "factor": TRANSFORMS["C"],
    "cbind": lambda *columns: np.column_stack(columns),
}
del FUNCTIONS["e"]  # too like a misspelt column


class Scope:
    """Names are looked up among the columns, then the context, then the functions.

    `state` holds what transforms such as `scale` learnt, so that new data get the same ones.
    """

    def __init__(
        self, formula: Formula, table: Table, context: Mapping[str, Any], state: dict[str, Any]
    ) -> None:
        self.formula, self.table, self.context, self.state = formula, table, context, state
        self.rows: Any = slice(None)

    def variable(self, name: str, labels: bool = False) -> pd.Series | None:
        """A column, or a vector in the context with a value for each row."""
        if name in self.table.names:
            return self.table.column(name, labels)
        value: Any = self.context.get(name)
        if hasattr(value, "__array__") and not isinstance(value, pd.Series):
            value = np.asarray(value) if np.ndim(value) else None
        if (
            isinstance(value, np.ndarray | pd.Series | list)
            and np.ndim(value[:1]) == 1
            and len(value) == len(self.table)
        ):
            return self.table.typed(name, value, labels)
        return None

    def variables(self, root: ast.AST) -> dict[str, pd.Series]:
        """The columns that an expression reads."""
        called = [node.func for node in ast.walk(root) if isinstance(node, ast.Call)]
        labelled = [
            n.args[0]
            for n in ast.walk(root)
            if isinstance(n, ast.Call) and call_name(n) in ("C", "factor") and n.args
        ]
        found = {}
        for node in ast.walk(root):
            if isinstance(node, ast.Name) and node not in called:
                name = self.formula.label(node.id)
                if (values := self.variable(name, node in labelled)) is not None:
                    found[name] = values
        return found

    def present(self, root: ast.AST) -> np.ndarray:
        present = np.ones(len(self.table), bool)
        for values in self.variables(root).values():
            present &= values.notna().to_numpy()
        return present

    def value(self, node: ast.AST) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._value(node)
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
        bad = np.flatnonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
        if len(bad):
            self.refuse(
                bad,
                f"{label} is not finite",
                values,
                "Correct or leave out such rows, or change the transformation.",
            )

    def refuse(self, bad: np.ndarray, problem: str, values: np.ndarray, advice: str = "") -> None:
        row = self.table.row(np.arange(len(self.table))[self.rows][bad[0]])
        more = (
            f", and {len(bad) - 1} more row{'s' * (len(bad) > 2)} like it" if len(bad) > 1 else ""
        )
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
            case ast.BoolOp() if len(node.values) == 2:
                return self._apply(node.op, node.values)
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
        if not called and (values := self.variable(name, labels)) is not None:
            values = values[self.rows].reset_index(drop=True)
            if isinstance(values.dtype, pd.CategoricalDtype):
                return values.cat.remove_unused_categories()
            if labels:
                return values.astype("category")
            return values.to_numpy(
                bool if values.dtype.kind == "b" and not values.hasnans else float, na_value=np.nan
            )
        if name in self.context:
            return self.context[name]
        if name in FUNCTIONS:
            return FUNCTIONS[name]
        raise (
            unknown("function", name, FUNCTIONS)
            if called
            else unknown("column", name, [*self.table.names, *self.context])
        )

    def _apply(self, op: ast.AST, operands: list[ast.expr]) -> Any:
        function = _OPERATORS.get(type(op)) or _LOGIC.get(type(op))
        values = [self._value(x) for x in operands]
        if function is None:
            raise InputError(f"A formula cannot use the operator {type(op).__name__}.")
        for node, value in zip(operands, values, strict=True):
            if isinstance(value, pd.Series | str | bytes | None):
                raise InputError(
                    f"{self.formula.label(node):.80} is text or categories, so it cannot be used "
                    "in arithmetic."
                )
        return function(*(np.asarray(value, float) for value in values))

    def _call(self, node: ast.Call) -> Any:
        name, function = self.formula.label(node.func), self._named(node.func, called=True)
        args = [
            self._value(arg, name in ("C", "factor") and not i) for i, arg in enumerate(node.args)
        ]
        options = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        key, own = ast.unparse(node), name in self.context
        if not own and (
            any(k.startswith("_") or k == "out" for k in options)
            or (isinstance(function, np.ufunc) and len(args) > function.nin)
        ):
            raise InputError(f"{self.formula.label(node):.80} has an argument too many.")
        if not own and name.removeprefix("np.") in _SUMMARIES:
            if len(args) != 1:
                raise InputError(
                    f"{name}() takes one column. To compare values row by row, use maximum() or "
                    "minimum()."
                )
            return self.state.setdefault(key, function(args[0][~np.isnan(args[0])], **options))
        if not own and name in _STATEFUL:
            sizes = [
                x
                for k, x in (*enumerate(args[1:]), *options.items())
                if k in (0, 1, 2, "df", "degree") and name in ("bs", "cc", "cr", "poly")
            ]
            if any(
                np.size(x) > MAX_BASIS or (np.ndim(x) == 0 and x is not None and x > MAX_BASIS)
                for x in sizes
            ):
                raise InputError(
                    f"{self.formula.label(node):.80} asks for more than {MAX_BASIS} columns."
                )
            options["_state"] = self.state.setdefault(key, {})
        return function(*args, **options)
