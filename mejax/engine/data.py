"""Data as the back ends hold them: one data set for XLA, and a batch of them for the host."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from .._types import Array, Tree
from ..compiler import as_operand
from ..tracing import Aval, aval


def count_of(rows: int, weights: Array | None, frequency: bool) -> Array | int:
    """Return the number of observations: the rows of non-zero weight, or all their copies."""
    if weights is None:
        return rows
    return (weights if frequency else weights != 0).sum(axis=-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Operands:
    """All the arrays that ψ is summed over, for one data set. It is a pytree.

    Attributes:
        rows: The leaves of the data, each with a first axis of rows.
        args: The traced arguments of ψ, and then any tracers that it closes over.
        weights: A weight for each row, if there are any.
        frequency: Whether a weight counts copies of its row.
    """

    rows: list[Array]
    args: list[Array]
    weights: Array | None = None
    frequency: bool = field(default=False, metadata={"static": True})

    def for_vmap(self) -> tuple["Operands", "Operands"]:
        """Drop the axis of members from each array that they share, and give `vmap` its axes."""
        operands = jax.tree.map(lambda leaf: leaf if len(leaf) > 1 else leaf[0], self)
        axes = jax.tree.map(lambda leaf: 0 if len(leaf) > 1 else None, self)
        return operands, axes


class _Columns:
    """The leaves of a batch as kernels read them. They are laid out when first needed, and then
    shared by every batch that has the same leaves.
    """

    def __init__(self, leaves: Sequence[np.ndarray], earlier: "_Columns | None" = None) -> None:
        self._leaves = leaves
        self._earlier = earlier
        self._arrays: list[np.ndarray] | None = None

    def get(self) -> list[np.ndarray]:
        if self._arrays is None:
            earlier = [] if self._earlier is None else self._earlier.get()
            self._arrays = [*earlier, *map(_by_column, self._leaves)]
        return self._arrays


def _by_column(leaf: np.ndarray) -> np.ndarray:
    """Return a leaf with shape (members, elements, rows), copied only if it must be."""
    members, rows = leaf.shape[:2]
    if leaf.ndim < 4:
        return as_operand(leaf.reshape(members, rows, -1).mT)
    return as_operand(np.moveaxis(leaf, 1, -1).reshape(members, -1, rows))


@dataclass(frozen=True, kw_only=True)
class Batch:
    """Data sets of one length on the host. Each is a member, and may share arrays with the rest.

    Attributes:
        tree: The structure of a row, if it is needed.
        row: The type of each leaf of a row.
        leaves: Arrays of shape (members or 1, rows, ...).
        weights: An array of shape (members or 1, rows), if there are weights.
        frequency: Whether a weight counts copies of its row.
    """

    tree: jax.tree_util.PyTreeDef | None
    row: list[Aval]
    leaves: list[np.ndarray]
    weights: np.ndarray | None
    frequency: bool
    laid_out: _Columns = field(repr=False)

    @classmethod
    def of(cls, data: Tree, weights: Array | None = None, frequency: bool = False) -> "Batch":
        """Return the batch of data whose arrays have the shape (members or 1, rows, ...)."""
        leaves, tree = jax.tree.flatten(data)
        operands = Operands(leaves, [], weights, frequency)
        return cls.of_operands(operands, [aval(leaf, 2) for leaf in leaves], tree)

    @classmethod
    def single(cls, data: Tree, weights: Array | None = None, frequency: bool = False) -> "Batch":
        """Return the batch that has one data set as its only member."""
        data, weights = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (data, weights))
        return cls.of(data, weights, frequency)

    @classmethod
    def of_operands(
        cls, operands: Operands, row: list[Aval], tree: jax.tree_util.PyTreeDef | None = None
    ) -> "Batch":
        """Return the batch of operands that have an axis of members. It leaves out their args."""
        leaves = [np.asarray(leaf) for leaf in operands.rows]
        return cls(
            tree=tree,
            row=row,
            leaves=leaves,
            weights=None if operands.weights is None else np.asarray(operands.weights),
            frequency=operands.frequency,
            laid_out=_Columns(leaves),
        )

    @property
    def n(self) -> int:
        """The number of rows in each member."""
        return self.leaves[0].shape[1]

    @property
    def members(self) -> int:
        """The number of data sets."""
        return max(len(leaf) for leaf in (*self.leaves, self.weights) if leaf is not None)

    @property
    def data(self) -> Tree:
        """The data in their own structure, and in the types that ψ sees."""
        assert self.tree is not None
        pairs = zip(self.leaves, self.row, strict=True)
        return jax.tree.unflatten(self.tree, [np.asarray(leaf, kind.dtype) for leaf, kind in pairs])

    @property
    def columns(self) -> list[np.ndarray]:
        """Each leaf as a kernel's operand, with shape (members or 1, elements, rows)."""
        return self.laid_out.get()

    def as_operands(self, args: Sequence[Array], varies: Sequence[bool]) -> Operands:
        """Return the data and the arguments, all with an axis of members or of 1."""
        pairs = zip(args, varies, strict=True)
        with_axis = [arg if by_member else arg[None] for arg, by_member in pairs]
        return Operands(list(self.leaves), with_axis, self.weights, self.frequency)

    def with_leaves(self, leaves: list[np.ndarray], weights: np.ndarray | None) -> "Batch":
        """Return a batch of other rows that are like these."""
        return replace(self, leaves=leaves, weights=weights, laid_out=_Columns(leaves))

    def weighted(self, weights: np.ndarray | None) -> "Batch":
        """Return the same rows with other weights."""
        return replace(self, weights=weights)

    def take(self, members: np.ndarray) -> "Batch":
        """Return some of the members."""
        by_member = (self.leaves, self.weights)
        return self.with_leaves(
            *jax.tree.map(lambda leaf: leaf[members] if len(leaf) > 1 else leaf, by_member)
        )

    def rows(self, rows: slice | np.ndarray) -> "Batch":
        """Return some of the rows of every member."""
        by_row = (self.leaves, self.weights)
        return self.with_leaves(*jax.tree.map(lambda leaf: leaf[:, rows], by_row))

    def beside(self, more: Tree) -> "Batch":
        """Return the batch in which each row is a pair: this batch's row, and that of `more`."""
        assert self.tree is not None
        leaves, tree = jax.tree.flatten(more)
        return replace(
            self,
            tree=jax.tree_util.treedef_tuple([self.tree, tree]),
            row=[*self.row, *(aval(leaf, 2) for leaf in leaves)],
            leaves=[*self.leaves, *leaves],
            laid_out=_Columns(leaves, earlier=self.laid_out),
        )
