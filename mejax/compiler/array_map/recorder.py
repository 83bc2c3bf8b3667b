"""Operations on views that compute nothing, but note the steps that would."""

import math
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._types import Array
from ..graph import BOOL, F32, F64, I64, U64, Unsupported
from ..machine import Code
from ..operands import as_operand
from . import routines
from .steps import Call, Formula, Jump, Label, Step, copying
from .views import Buffer, Operand, Shape, View, strides_in, usual_order

T = TypeVar("T")

MAX_STEPS = 20_000


def kind_for(operation: str, dtype: np.dtype) -> str:
    """Return the type in which a routine joins words that hold values of this type."""
    is_comparison = operation in ("max", "min")
    if (dtype == BOOL and operation == "add") or (dtype == U64 and is_comparison):
        raise Unsupported(f"'{operation}' over an array of {dtype}")
    return "i64" if dtype.kind in "iu" else "double"


def any_varies(*views: View) -> bool:
    """Return whether any of these arrays differs between members."""
    return any(view.buffer.varies for view in views)


class Recorder:
    """Notes the steps of a function. A buffer is written where it is made, and then only read.

    Attributes:
        shared: The steps whose results are the same for every member.
        steps: The steps that are taken for each member.
    """

    def __init__(self) -> None:
        self.shared: list[Step] = []
        self.steps: list[Step] = []
        self._known: ChainMap[Hashable, object] = ChainMap()

    # Steps

    def _note(self, step: Step, varies: bool = True) -> None:
        (self.steps if varies else self.shared).append(step)
        if len(self.steps) + len(self.shared) > MAX_STEPS:
            raise Unsupported("too many operations on arrays")

    def call(
        self, code: Code, outer: int, inner: int, *operands: Operand, numbers: Shape = ()
    ) -> None:
        """Note a call of a kernel that writes its last operand."""
        if outer and inner:
            self._note(Call(code, outer, inner, operands, numbers), operands[-1].buffer.varies)

    def mark(self, label: Label) -> None:
        """Put a label here."""
        self._note(label)

    def jump(self, label: Label, unless: View | None = None) -> None:
        """Go to a label, unless a flag is true."""
        flag = self.constant(False) if unless is None else unless
        self._note(Jump(label, (self.matrix(flag, [], []),)))

    @contextmanager
    def block(self) -> Iterator[None]:
        """Mark steps that may be skipped or repeated, so that no later step relies on them."""
        outside = self._known
        self._known = outside.new_child()
        try:
            yield
        finally:
            self._known = outside

    def once(self, key: Hashable, record: Callable[[], T]) -> T:
        """Return `record()`, unless the same thing has been recorded already."""
        if key not in self._known:
            self._known[key] = record()
        return self._known[key]  # type: ignore[return-value]

    # New arrays

    def new(
        self, shape: Shape, dtype: DTypeLike, varies: bool, order: Sequence[int] | None = None
    ) -> View:
        """Return an array that is yet to be written. `order` has its axes from the slowest."""
        dtype = np.dtype(dtype)
        if dtype.kind not in "biu" and dtype not in (F32, F64):
            raise Unsupported(f"values of type {dtype}")
        strides = strides_in(shape, usual_order(shape) if order is None else order)
        return View(Buffer(math.prod(shape), varies), dtype, shape, strides)

    def constant(self, value: ArrayLike, dtype: DTypeLike | None = None) -> View:
        """Return an array with these values."""
        array = np.asarray(value, dtype)

        def record() -> View:
            view = self.new(array.shape, array.dtype, varies=False)
            view.buffer.contents = as_operand(array.transpose(usual_order(array.shape)).ravel())
            return view

        return record() if array.ndim else self.once((array.dtype, array.tobytes()), record)

    def counting(self, shape: Shape) -> View:
        """Return the integers from zero, in this shape."""
        size = math.prod(shape)
        flat = self.once(("counting", size), lambda: self.constant(np.arange(size), I64))
        return self.reshaped(flat, shape)

    def places(self, shape: Shape, axis: int) -> View:
        """Return each element's place along an axis."""
        return self.counting((shape[axis],)).spread(shape, [axis])

    # Moving words

    def copy(self, source: View, target: View) -> None:
        """Write an array, which is broadcast, to a new array or to a part of one."""
        for call in copying(source.spread(target.shape), target):
            self._note(call, target.buffer.varies)

    def copied(self, view: View, varies: bool, order: Sequence[int] | None = None) -> View:
        """Return a copy, which further steps may change."""
        target = self.new(view.shape, view.dtype, varies, order)
        self.copy(view, target)
        return target

    def _in_order(self, view: View, order: Sequence[int]) -> View:
        key = ("in order", view, tuple(order))
        return self.once(key, lambda: self.copied(view, view.buffer.varies, order))

    def reshaped(self, view: View, shape: Shape) -> View:
        """Return an array in another shape, copied only if it must be."""
        result = view.reshaped(shape) or self._in_order(view, view.axes).reshaped(shape)
        assert result is not None
        return result

    def matrix(
        self, view: View, outer: Sequence[int], inner: Sequence[int], strides: Shape = ()
    ) -> Operand:
        """Return an array as a matrix of two groups of axes, copied only if it must be.

        `strides` lists the inner strides that will do, if not all will.
        """
        matrix = view.as_matrix(outer, inner)
        is_picky = bool(strides) and view.length(inner) > 1
        if matrix is None or (is_picky and matrix.inner not in strides):
            matrix = self._in_order(view, [*outer, *inner]).as_matrix(outer, inner)
        assert matrix is not None
        return matrix

    def joined(self, parts: Sequence[View], axis: int) -> View:
        """Return the arrays one after another along an axis."""
        shape = list(parts[0].shape)
        shape[axis] = sum(part.shape[axis] for part in parts)
        if len(parts) == 1:
            return parts[0]
        whole = self.new(tuple(shape), parts[0].dtype, any_varies(*parts))
        start = 0
        for part in parts:
            self.copy(part, whole.part(axis, start, part.shape[axis]))
            start += part.shape[axis]
        return whole

    def stacked(self, parts: Sequence[View], axis: int) -> View:
        """Return the arrays side by side along a new axis."""
        shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
        return self.joined([self.reshaped(part, shape) for part in parts], axis)

    # Arithmetic

    def apply(
        self,
        function: Callable[..., Array],
        *views: View,
        dtype: DTypeLike,
        fixed: tuple[Hashable, ...] = (),
        is_random: bool = False,
    ) -> View:
        """Return `function(*fixed, *elements)` at each place of some arrays, which are broadcast.

        `is_random` says that it generates random numbers, which takes a wider kernel.
        """
        shape = np.broadcast_shapes(*(view.shape for view in views))
        order = usual_order(shape)
        outer = order[:-1]
        inner = order[-1:]
        operands = tuple(self.matrix(view.spread(shape), outer, inner, (0, 1)) for view in views)
        dtypes = tuple(view.dtype for view in views)

        def record() -> View:
            result = self.new(shape, dtype, any_varies(*views))
            formula = Formula(
                function=function,
                fixed=fixed,
                outer=result.length(outer),
                inner=result.length(inner),
                operands=operands,
                dtypes=dtypes,
                result=self.matrix(result, outer, inner),
                is_random=is_random,
            )
            if result.size:
                self._note(formula, result.buffer.varies)
            return result

        lengths = tuple(shape[axis] for axis in order if shape[axis] != 1)
        found = self.once((function, fixed, operands, dtypes, lengths), record)
        return View(found.buffer, found.dtype, shape, strides_in(shape, order))

    def total(self, operation: str, view: View, axes: Sequence[int]) -> View:
        """Return an array without some axes, along which its elements are joined."""
        kept = view.axes_but(axes)
        shape = view.picked(kept).shape
        if not view.length(axes):
            if operation != "add":
                raise Unsupported(f"'{operation}' over no elements")
            return self.constant(0, view.dtype).spread(shape)
        result = self.new(shape, view.dtype, view.buffer.varies)
        outer = [kept[axis] for axis in usual_order(shape)]
        inner = sorted(axes, key=lambda axis: -abs(view.strides[axis]))
        self._run(operation, view, result.spread(view.shape, kept), outer, inner)
        return result

    def running(self, operation: str, view: View, axis: int) -> View:
        """Return at each place along an axis the elements up to it, joined."""
        outer = view.axes_but([axis])
        result = self.new(view.shape, view.dtype, view.buffer.varies, [*outer, axis])
        self._run(operation, view, result, outer, [axis])
        return result

    def _run(
        self, operation: str, view: View, result: View, outer: list[int], inner: list[int]
    ) -> None:
        self.call(
            routines.running(operation, kind_for(operation, view.dtype)),
            view.length(outer),
            view.length(inner),
            self.matrix(view, outer, inner),
            self.matrix(result, outer, inner),
        )
