"""Read linear combinations of coefficients, written as text or as a matrix."""

import ast
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError, unknown
from .._jax import numbers

MAX_LENGTH = 2000

_ALIAS = re.compile(r"_(\d+)_")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Contrasts(NamedTuple):
    """Each is `matrix @ params + shift`, and is tested against its `null`."""

    labels: list[str]
    matrix: np.ndarray
    shifts: np.ndarray
    nulls: np.ndarray


def _linear(node: ast.AST, names: list[str]) -> np.ndarray:
    """Return the weight of each coefficient in an expression, and last its constant."""
    unit = np.eye(len(names) + 1)
    match node:
        case ast.Constant(value=int() | float() as value):
            return value * unit[-1]
        case ast.Name(id=name):
            if not _ALIAS.fullmatch(name) or int(name[1:-1]) >= len(names):
                raise unknown("coefficient", name, names)
            return unit[int(name[1:-1])]
        case ast.UnaryOp(op=ast.UAdd()):
            return _linear(node.operand, names)
        case ast.UnaryOp(op=ast.USub()):
            return -_linear(node.operand, names)
        case ast.BinOp():
            return _combined(node.op, _linear(node.left, names), _linear(node.right, names))
    raise SyntaxError


def _combined(operator: ast.operator, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return two linear forms joined by an operator, if the result is linear too."""
    left_is_constant = not left[:-1].any()
    right_is_constant = not right[:-1].any()
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if left_is_constant:
            return left[-1] * right
        case ast.Mult() if right_is_constant:
            return left * right[-1]
        case ast.Div() if right_is_constant and right[-1]:
            return left / right[-1]
    raise SyntaxError


def _with_aliases(text: str, names: list[str]) -> str:
    """Put `_3_` for the coefficient at position 3, since a name may hold any character.

    The longest name that fits is taken. One that looks like a number needs backticks.
    """
    longest_first = sorted(names, key=len, reverse=True)
    quoted = "|".join(map(re.escape, longest_first))
    bare = "|".join(re.escape(name) for name in longest_first if not _NUMBER.fullmatch(name))
    pattern = rf"`({quoted})`|(?<![\w.])({bare or '(?!)'})(?![\w.\[])"
    return re.sub(pattern, lambda found: f"_{names.index(found[1] or found[2])}_", text)


def _read_text(text: str, names: list[str]) -> list[tuple[str, np.ndarray, float]]:
    """Return the label, the linear form and the null value of each contrast in a text."""
    contrasts = []
    for part in _with_aliases(text, names).split(","):
        label = _ALIAS.sub(lambda found: names[int(found[1]) % len(names)], part).strip()
        try:
            sides = re.split("==?", part)
            if len(text) > MAX_LENGTH or len(sides) > 2:
                raise SyntaxError
            trees = [ast.parse(side.strip(), mode="eval").body for side in [*sides, "0"][:2]]
            left, right = (_linear(tree, names) for tree in trees)
        except InputError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
            raise InputError(
                f"Cannot read {label!r:.80} as a linear combination of the coefficients, such as "
                f"'{names[-1]} - 2 * {names[0]}'. Write their names as fit.params has them."
            ) from None
        contrasts.append((label, left - np.r_[right[:-1], 0.0], right[-1]))
    return contrasts


def _read_matrix(given: Any, names: list[str]) -> Contrasts:
    labels = None
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame([dict(given)])
    if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
        for name in given.columns.difference(names):
            raise unknown("coefficient", name, names)
        labels = None if isinstance(given.index, pd.RangeIndex) else list(map(str, given.index))
        given = given.reindex(columns=names, fill_value=0.0).to_numpy()
    matrix = np.atleast_2d(numbers("The contrasts", given, (1, 2)))
    if matrix.shape[1] != len(names):
        raise InputError(
            f"The contrasts have {matrix.shape[1]} columns, but the fit has {len(names)} "
            "coefficients."
        )
    zeros = np.zeros(len(matrix))
    return Contrasts(labels or [f"c{i}" for i in range(len(matrix))], matrix, zeros, zeros)


def read_contrasts(given: Any, names: list[str]) -> Contrasts:
    """Return the contrasts that a user gave to `t_test`, of the coefficients with these names."""
    texts = [given] if isinstance(given, str) else given
    if not names:
        raise InputError("This fit has no coefficients to test.")
    if isinstance(texts, list | tuple) and texts and all(isinstance(x, str) for x in texts):
        each = [contrast for text in texts for contrast in _read_text(text, names)]
        labels, forms, nulls = zip(*each, strict=True)
        whole = np.array(forms)
        result = Contrasts(list(labels), whole[:, :-1], whole[:, -1], np.array(nulls))
    else:
        result = _read_matrix(given, names)
    for i in np.flatnonzero(~result.matrix.any(axis=1)):
        raise InputError(
            f"The contrast {result.labels[i]!r:.80} involves no coefficient. A name that looks "
            "like a number needs backticks."
        )
    return result
