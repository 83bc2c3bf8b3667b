"""The kinds of step in a function of whole arrays."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._types import Array
from ..graph import F64
from ..machine import Code
from . import routines
from .views import Buffer, Operand, Shape, View

# The word in which the tape's player keeps the number of the member that it has reached.
MEMBER = Buffer(1, varies=True)


class Call(NamedTuple):
    """A kernel, with its two counts and what goes in its table."""

    code: Code
    outer: int
    inner: int
    operands: tuple[Operand, ...]
    numbers: tuple[int, ...] = ()


class Formula(NamedTuple):
    """`result[o, i] = function(*fixed, *(operand[o, i] for operand in operands))`.

    The function is one of JAX, on single numbers of the types in `dtypes`. Each operand's inner
    stride is 1 or 0.
    """

    function: Callable[..., Array]
    fixed: tuple[Hashable, ...]
    outer: int
    inner: int
    operands: tuple[Operand, ...]
    dtypes: tuple[np.dtype, ...]
    result: Operand
    is_random: bool


@dataclass(eq=False)
class Label:
    """A place among the steps."""

    operands: tuple[Operand, ...] = ()


class Jump(NamedTuple):
    """Go to a label if the one operand is false."""

    label: Label
    operands: tuple[Operand]


Step: TypeAlias = Call | Formula | Label | Jump


@lru_cache(maxsize=4096)
def _as_matrices(shape: Shape, *strides: Shape) -> tuple[int, int, list[list[Operand]]]:
    """Cut arrays of one shape into matrices, as few as can be. Return their shape, and them."""
    views = [View(MEMBER, F64, shape, steps) for steps in strides]
    target = views[-1]
    axes = [axis for axis in target.axes if shape[axis] > 1]
    axes.sort(key=lambda axis: -abs(target.strides[axis]))
    groups: list[list[int]] = []
    for axis in axes:
        if groups and all(view.stride([*groups[-1], axis]) is not None for view in views):
            groups[-1].append(axis)
        else:
            groups.append([axis])
    outer, inner = sorted([[], [], *groups], key=target.length)[-2:]
    others = target.axes_but([*outer, *inner])
    matrices = []
    for index in np.ndindex(*target.picked(others).shape):
        parts = []
        for view in views:
            for axis, place in zip(others, index, strict=True):
                view = view.part(axis, place, 1)
            matrix = view.as_matrix(outer, inner)
            assert matrix is not None
            parts.append(matrix)
        matrices.append(parts)
    return target.length(outer), target.length(inner), matrices


def copying(source: View, target: View, by_member: tuple[int, int] = (0, 0)) -> Iterator[Call]:
    """Yield the calls that copy one array to another. `by_member` moves each for each member."""
    if not target.size:
        return
    outer, inner, matrices = _as_matrices(target.shape, source.strides, target.strides)
    for read, written in matrices:
        operands = (
            Operand(source.buffer, source.offset + read.offset, read.outer, read.inner),
            Operand(target.buffer, target.offset + written.offset, written.outer, written.inner),
            Operand(MEMBER, 0, *by_member),
        )
        yield Call(routines.copy(), outer, inner, operands)
