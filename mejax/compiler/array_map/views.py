"""Arrays as strided views of buffers, as in NumPy, before the buffers have any memory.

Every number takes one word of eight bytes, in the form that `operands` describes. A random key is
one unsigned word.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]


@dataclass(eq=False)
class Buffer:
    """A run of words.

    Attributes:
        size: How many words it has.
        varies: Whether it differs between members. If not, it is computed once for all of them.
        contents: Its words, if it is a constant.
        within: A larger buffer and a place in it, if it must lie there.
    """

    size: int
    varies: bool
    contents: np.ndarray | None = None
    within: "tuple[Buffer, int] | None" = None


class Operand(NamedTuple):
    """A matrix as a kernel sees it: where it starts, and the strides of its two axes."""

    buffer: Buffer
    offset: int
    outer: int
    inner: int


def usual_order(shape: Shape) -> list[int]:
    """Return the axes from the slowest to the fastest. The longest is last, to fill the lanes."""
    axes = list(range(len(shape)))
    if axes:
        axes.append(axes.pop(shape.index(max(shape))))
    return axes


def strides_in(shape: Shape, order: Sequence[int]) -> Shape:
    """Return the strides of an array with no gaps, whose axes run from the slowest in `order`."""
    strides = [0] * len(shape)
    stride = 1
    for axis in reversed(order):
        strides[axis] = stride
        stride *= shape[axis]
    return tuple(strides)


@dataclass(frozen=True)
class View:
    """An array whose element at an index is the word at `offset + index @ strides`."""

    buffer: Buffer
    dtype: np.dtype
    shape: Shape
    strides: Shape
    offset: int = 0

    @property
    def size(self) -> int:
        """The number of its elements."""
        return math.prod(self.shape)

    @property
    def axes(self) -> list[int]:
        """The numbers of its axes."""
        return list(range(len(self.shape)))

    def length(self, axes: Sequence[int]) -> int:
        """Return the number of elements along these axes together."""
        return math.prod(self.shape[axis] for axis in axes)

    def axes_but(self, axes: Sequence[int]) -> list[int]:
        """Return the other axes."""
        return [axis for axis in self.axes if axis not in axes]

    def stride(self, axes: Sequence[int]) -> int | None:
        """Return the one stride that walks through these axes in order, or None if there is none.

        It is zero if they hold a single element.
        """
        long = [axis for axis in axes if self.shape[axis] > 1]
        for slow, fast in pairwise(long):
            if self.strides[slow] != self.strides[fast] * self.shape[fast]:
                return None
        return self.strides[long[-1]] if long else 0

    def as_matrix(self, outer: Sequence[int], inner: Sequence[int]) -> Operand | None:
        """Return it as a matrix of these two groups of axes, or None if its strides forbid that."""
        outer_stride = self.stride(outer)
        inner_stride = self.stride(inner)
        if outer_stride is None or inner_stride is None:
            return None
        return Operand(self.buffer, self.offset, outer_stride, inner_stride)

    def picked(self, axes: Sequence[int]) -> "View":
        """Return it with these axes, in this order, at the first place along any others."""
        shape = tuple(self.shape[axis] for axis in axes)
        return replace(self, shape=shape, strides=tuple(self.strides[axis] for axis in axes))

    def spread(self, shape: Shape, places: Sequence[int] | None = None) -> "View":
        """Return it broadcast to a shape. Its axes go to `places`, or else to the last ones."""
        if places is None:
            places = range(len(shape) - len(self.shape), len(shape))
        strides = [0] * len(shape)
        for axis, place in enumerate(places):
            if self.shape[axis] > 1:
                strides[place] = self.strides[axis]
        return replace(self, shape=tuple(shape), strides=tuple(strides))

    def part(self, axis: int, start: int, length: int, step: int = 1) -> "View":
        """Return `length` places along an axis, `step` apart."""
        shape = list(self.shape)
        strides = list(self.strides)
        shape[axis] = length
        strides[axis] *= step
        offset = self.offset + start * self.strides[axis]
        return replace(self, shape=tuple(shape), strides=tuple(strides), offset=offset)

    def at(self, axis: int, place: int) -> "View":
        """Return one place along an axis, without that axis."""
        return self.part(axis, place, 1).picked(self.axes_but([axis]))

    def flipped(self, axis: int) -> "View":
        """Return it backward along an axis."""
        return self.part(axis, self.shape[axis] - 1, self.shape[axis], step=-1)

    def reshaped(self, shape: Shape) -> "View | None":
        """Return it in another shape, or None if that needs a copy."""
        long = [axis for axis in self.axes if self.shape[axis] != 1]
        places = [axis for axis, length in enumerate(shape) if length != 1]
        if [self.shape[axis] for axis in long] == [shape[axis] for axis in places]:
            return self.picked(long).spread(shape, places)
        stride = self.stride(self.axes)
        if stride is None:
            return None
        strides = tuple(stride * unit for unit in strides_in(shape, range(len(shape))))
        return replace(self, shape=tuple(shape), strides=strides)
