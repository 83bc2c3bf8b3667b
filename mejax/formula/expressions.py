"""A formula's expression as a pure function, for values that the table does not hold.

It runs on NumPy arrays, on JAX's tracers and on polynomials. What the fit learnt from its table,
such as a spline's knots, becomes a constant.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._jax import Array, frozen_tree, namespace, static
from .evaluate import Scope
from .functions import FROM_R, NUMPY, SPLINES, STATEFUL, SUMMARIES

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    **dict.fromkeys((ast.BitAnd, ast.And), lambda a, b: (a != 0) & (b != 0)),
    **dict.fromkeys((ast.BitOr, ast.Or), lambda a, b: (a != 0) | (b != 0)),
    **dict.fromkeys((ast.Invert, ast.Not), lambda a: a == 0),
}
_ARITHMETIC: dict[str, Any] = {"I": operator.pos, "power": operator.pow, "square": lambda x: x * x}


class Spline(NamedTuple):
    """Columns that are piecewise polynomials, from the powers of u and of each (u - knot)₊."""

    centre: Array
    scale: Array
    knots: Array
    coefficients: Array  # (powers and knots, columns)

    def basis(self, x: Any, degree: int) -> list[Any]:
        u, xp = (x - self.centre) / self.scale, namespace(x, self)
        bends = [xp.maximum(u - knot, 0.0) ** degree for knot in self.knots]
        return [*(u**r for r in range(degree + 1)), *bends]

    def __call__(self, x: Any) -> list[Any]:
        basis = self.basis(x, len(self.coefficients) - len(self.knots) - 1)
        return [sum(b * c for b, c in zip(basis, own, strict=True)) for own in self.coefficients.T]


@lru_cache(maxsize=512)
def _tree(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


@frozen_tree
class Expression:
    """In the source, v0 is the first value, k0 the first constant, and f0 a user's function."""

    source: str = static()
    functions: tuple[Callable[..., Any], ...] = static(default=())
    constants: tuple[Any, ...] = ()

    def __call__(self, values: list[Any]) -> list[Any]:
        """Its columns."""
        groups = {"v": values, "k": self.constants, "f": self.functions}
        result = _evaluate(_tree(self.source), groups, namespace(values, self.constants))
        return result if isinstance(result, list) else [result]


def _evaluate(node: ast.AST, groups: Mapping[str, Any], xp: Any) -> Any:
    def value(part: ast.AST) -> Any:
        return _evaluate(part, groups, xp)

    def apply(op: ast.AST, *parts: ast.AST) -> Any:
        result = _OPERATORS[type(op)](*map(value, parts))
        return result + 0.0 if getattr(result, "dtype", None) == np.bool_ else result

    match node:
        case ast.Constant():
            return node.value
        case ast.Name():
            return groups[node.id[0]][int(node.id[1:])]
        case ast.UnaryOp():
            return apply(node.op, node.operand)
        case ast.BinOp():
            return apply(node.op, node.left, node.right)
        case ast.Compare():
            return apply(node.ops[0], node.left, node.comparators[0])
        case ast.Subscript():
            return value(node.value)[value(node.slice)]
    assert isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
    name, args = node.func.id, [value(arg) for arg in node.args]
    if name == "where":
        return xp.where(args[0] != 0, *args[1:])
    function = _ARITHMETIC.get(name) or (getattr(xp, name) if name in NUMPY else value(node.func))
    return function(*args, **{str(k.arg): value(k.value) for k in node.keywords})


def _spline(scope: Scope, node: ast.Call) -> tuple[Spline, bool]:
    """A fitted transform such as bs() or scale(), and whether it gives a single column."""
    name, x = scope.formula.label(node.func), np.asarray(scope.value(node.args[0]), float)
    scope.value(node)
    state = scope.memory.transforms[ast.unparse(node)]
    ends = np.unique(state["knots"]) if name in SPLINES else np.array([x.min(), x.max()])
    centre, scale = ends.mean(), np.ptp(ends) / 2
    marks = [ends[0] - scale / 2, *ends, ends[-1] + scale / 2]
    grid = np.concatenate([np.linspace(a, b, 16) for a, b in pairwise(marks)])
    value = scope.value(node, grid)
    value = getattr(value, "__wrapped__", value)
    columns = np.column_stack(list(value.values()) if isinstance(value, dict) else [value])
    knots = ends if name in ("cr", "ns") else ends[1:-1]
    spline = Spline(centre, scale, (knots - centre) / scale, None)
    for degree in range(1, 11):
        basis = np.column_stack(spline.basis(grid, degree))
        coefficients = np.linalg.lstsq(basis, columns)[0]
        if np.allclose(basis @ coefficients, columns, rtol=0, atol=1e-8 * abs(columns).max()):
            return spline._replace(coefficients=coefficients), np.ndim(value) == 1
    raise InputError(
        f"{scope.formula.label(node):.80} is not a smooth spline beyond its ends and across its "
        "knots, so it cannot be corrected. Use bs(), ns() or cr() with distinct knots."
    )


class Rewriter:
    """Makes an `Expression`. `place` gives the position among the values of a part that is one."""

    def __init__(self, scope: Scope, place: Callable[[ast.expr], int | None]) -> None:
        self.scope, self.place = scope, place
        self.constants: list[Any] = []
        self.functions: list[Callable[..., Any]] = []

    def __call__(self, node: ast.expr) -> Expression:
        self.constants, self.functions = [], []
        source = ast.unparse(self._rewrite(node))
        return Expression(
            source=source, functions=tuple(self.functions), constants=tuple(self.constants)
        )

    def _constant(self, value: Any) -> ast.expr:
        self.constants.append(value)
        return ast.Name(f"k{len(self.constants) - 1}")

    def _refusal(self, node: ast.AST) -> InputError:
        return InputError(
            f"{self.scope.formula.label(node):.80} cannot be computed from a noisy covariate's "
            "true value. Use arithmetic, NumPy's functions, splines, or a function written with "
            "jax.numpy."
        )

    def _fixed(self, node: ast.expr) -> ast.expr:
        """A part that is the same in every row."""
        value = self.scope.value(node)
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiub":
            raise self._refusal(node)
        from_data = self.scope.variables(node) or self.scope.noisy_in(node)
        if from_data or not 0 <= value < np.inf:
            return self._constant(np.float64(value))
        return ast.Constant(int(value) if value == int(value) < 2**31 else float(value))

    def _varies(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("np.") in SUMMARIES:
            return False
        if isinstance(node, ast.Name):
            return bool(self.scope.variables(node) or self.scope.noisy_in(node))
        function = getattr(node, "func", None)
        return any(
            self._varies(part) for part in ast.iter_child_nodes(node) if part is not function
        )

    def _rewrite(self, node: ast.expr) -> ast.expr:
        if not self._varies(node):
            return self._fixed(node)
        if (position := self.place(node)) is not None:
            return ast.Name(f"v{position}")
        match node:
            case ast.UnaryOp():
                return ast.UnaryOp(node.op, self._rewrite(node.operand))
            case ast.BinOp():
                return ast.BinOp(self._rewrite(node.left), node.op, self._rewrite(node.right))
            case ast.BoolOp():
                op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
                return reduce(lambda a, b: ast.BinOp(a, op, b), map(self._rewrite, node.values))
            case ast.Compare() if type(node.ops[0]) in _OPERATORS:
                sides = map(self._rewrite, (node.left, node.comparators[0]))
                return ast.Compare(next(sides), node.ops, [next(sides)])
            case ast.Call():
                return self._call(node)
        raise self._refusal(node)

    def _call(self, node: ast.Call) -> ast.expr:
        name = self.scope.formula.label(node.func)
        if name in self.scope.context:
            self.functions.append(self.scope.context[name])
            name = f"f{len(self.functions) - 1}"
        elif name in STATEFUL and name != "cut" and node.args:
            spline, single = _spline(self.scope, node)
            call = ast.Call(self._constant(spline), [self._rewrite(node.args[0])], [])
            return ast.Subscript(call, ast.Constant(0)) if single else call
        else:
            name = FROM_R.get(name, name.removeprefix("np."))
            if name not in (*NUMPY, "I"):
                raise self._refusal(node)
        options = [ast.keyword(k.arg, self._rewrite(k.value)) for k in node.keywords]
        return ast.Call(ast.Name(name), [self._rewrite(arg) for arg in node.args], options)
