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


class Contrasts(NamedTuple):
    """Each is `matrix @ params + shift`, and is tested against its `null`."""

    labels: list[str]
    matrix: np.ndarray
    shifts: np.ndarray
    nulls: np.ndarray


def _linear(node: ast.AST, names: list[str]) -> np.ndarray:
    """The weight of each coefficient, and last a constant."""
    unit = np.eye(len(names) + 1)
    match node:
        case ast.Constant(value=int() | float() as value):
            return value * unit[-1]
        case ast.Name(id=name):
            if not re.fullmatch(r"_\d+_", name) or int(name[1:-1]) >= len(names):
                raise unknown("coefficient", name, names)
            return unit[int(name[1:-1])]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op):
            return _linear(node.operand, names) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp():
            left, right = _linear(node.left, names), _linear(node.right, names)
            if isinstance(node.op, ast.Add | ast.Sub):
                return left + right if isinstance(node.op, ast.Add) else left - right
            if isinstance(node.op, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if isinstance(node.op, ast.Mult) and not right[:-1].any():
                return left * right[-1]
            if isinstance(node.op, ast.Div) and right[-1] and not right[:-1].any():
                return left / right[-1]
    raise SyntaxError


def _read_text(text: str, names: list[str]) -> list[tuple[str, np.ndarray, float]]:
    # A name may hold anything, so the longest that fits is taken, and goes by its position.
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(rf"`({choices})`|(?<![\w.])({choices})(?![\w.\[])")
    aliased = pattern.sub(lambda found: f"_{names.index(found[1] or found[2])}_", text)
    result = []
    for part in aliased.split(","):
        label = re.sub(r"_(\d+)_", lambda found: names[int(found[1]) % len(names)], part).strip()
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
        result.append((label, left - np.r_[right[:-1], 0.0], right[-1]))
    return result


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
    texts = [given] if isinstance(given, str) else given
    if not names:
        raise InputError("This fit has no coefficients to test.")
    if isinstance(texts, list | tuple) and texts and all(isinstance(x, str) for x in texts):
        labels, forms, nulls = zip(
            *(x for text in texts for x in _read_text(text, names)), strict=True
        )
        whole = np.array(forms)
        result = Contrasts(list(labels), whole[:, :-1], whole[:, -1], np.array(nulls))
    else:
        result = _read_matrix(given, names)
    for i in np.flatnonzero(~result.matrix.any(axis=1)):
        raise InputError(f"The contrast {result.labels[i]!r:.80} involves no coefficient.")
    return result
