"""Data sets as the engine holds them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._index import aligned, index_of
from .._jax import Array, Tree, cores, real, traced, unmasked
from ..compiler import as_operand
from ..tracing import Aval, aval
from .layout import as_arrays


class _NumericColumns(dict[Any, Any]):
    """A table's numeric columns, which can say why another is not among them."""

    def __init__(self, columns: Any, left_out: tuple[tuple[Any, str], ...]) -> None:
        super().__init__(columns)
        self.left_out = left_out

    def __missing__(self, name: Any) -> Any:
        for own, kind in self.left_out:
            if own == name:
                raise InputError(f"The column {name!r} {_NOT_NUMBERS[kind]}")
        raise KeyError(name)


jax.tree_util.register_pytree_with_keys(
    _NumericColumns,
    lambda x: (
        [(jax.tree_util.DictKey(k), x[k]) for k in sorted(x)],
        (tuple(sorted(x)), x.left_out),
    ),
    lambda fixed, leaves: _NumericColumns(zip(fixed[0], leaves, strict=True), fixed[1]),
)

_NOT_NUMBERS = {
    "dates": "holds dates or durations, and JAX computes with numbers only. Convert it first, as "
    "in (column - column.min()) / np.timedelta64(1, 'D').",
    "text": "holds text or other objects, and JAX computes with numbers only. Convert it first, "
    "as with pandas.factorize, pandas.get_dummies or .astype(float).",
    "complex": "holds complex numbers. Give its real and imaginary parts as two columns.",
}


def _other_kind(x: Any) -> str | None:
    """What a column holds, unless that is real numbers."""
    if isinstance(x, list) and any(isinstance(v, str | date) for v in x):
        x = np.array(x, object)
    if isinstance(x, jax.Array) or not hasattr(x, "__array__"):
        return None
    x = np.asarray(x)
    if x.dtype.kind in "mM" or (x.dtype == object and x.size and isinstance(x.flat[0], date)):
        return "dates"
    return None if x.dtype.kind in "fiub" else "complex" if x.dtype.kind == "c" else "text"


def numeric_tree(data: Any) -> Tree:
    """A pytree of numeric arrays. Of a data frame or a dict, the numeric columns are kept."""
    names = getattr(data, "column_names", getattr(data, "columns", None))
    if names is not None:
        data = {name: np.asarray(data[name]) for name in names}
    elif type(data) is dict and (index := index_of(data)) is not None:
        data = {name: aligned(f"data[{name!r}]", x, index) for name, x in data.items()}
    if type(data) is dict:
        left_out = {name: kind for name, x in data.items() if (kind := _other_kind(x))}
        if left_out and len(left_out) < len(data):
            kept = {name: x for name, x in data.items() if name not in left_out}
            data = _NumericColumns(kept, tuple(left_out.items()))
    data = as_arrays(data, "The data")
    leaves = jax.tree.leaves(data)
    if not leaves:
        raise InputError("The data hold no numeric column.")
    for i, x in enumerate(leaves):
        if getattr(x.dtype, "kind", "") not in ("f", "i", "u", "b"):
            path = jax.tree_util.keystr(jax.tree.leaves_with_path(data)[i][0])
            raise InputError(
                f"data{path} has type {x.dtype}, not real numbers: it "
                f"{_NOT_NUMBERS[_other_kind(x) or 'text']}"
            )
        if (
            real() == np.float32
            and x.dtype.kind in "iu"
            and not traced(x)
            and (abs(x) >= 2**31).any()
        ):
            raise InputError("The data hold integers beyond 32 bits. Turn on JAX's 64-bit mode.")
    return data


def common_shape(data: Tree, axes: int) -> tuple[int, ...]:
    """The leading axes, which every leaf must share."""
    leading = {x.shape[:axes] for x in jax.tree.leaves(data)}
    first = next(iter(leading))
    if len(leading) > 1 or len(first) < axes:
        described = ", ".join(
            f"data{jax.tree_util.keystr(path)} has shape {x.shape}"
            for path, x in jax.tree.leaves_with_path(data)
        )
        needed = "number of rows" if axes == 1 else "leading axes (batch, rows)"
        raise InputError(
            f"The data have unequal lengths: every array needs the same {needed}, but {described}."
        )
    if 0 in first:
        raise InputError("The data have no rows.")
    return first


def checked_weights(weights: Any, shapes: list[tuple[int, ...]]) -> Array:
    if weights is None:
        return None
    unmasked("weights", weights)
    try:
        weights = weights if traced(weights) else np.asarray(weights, float)
    except (TypeError, ValueError):
        raise InputError("weights must be numbers, one for each row.") from None
    if weights.shape not in shapes:
        raise InputError(f"weights has shape {weights.shape}, but the data need {shapes[0]}.")
    if not traced(weights) and not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("weights must be finite and not negative.")
    return weights


def cluster_codes(cluster: Any, n: int) -> Array:
    """Labels of any kind, in any order, as integers below n."""
    if cluster is None:
        return None
    labels = cluster if traced(cluster) else np.asarray(unmasked("cluster", cluster))
    if labels.shape != (n,):
        raise InputError(f"cluster has shape {labels.shape}, but the data have {n} rows.")
    if traced(labels):
        return jax.numpy.unique(labels, return_inverse=True, size=n)[1]
    codes: dict[Any, int] = {}
    result = np.array([codes.setdefault(label, len(codes)) for label in labels.tolist()])
    if any(label is None or (label == label) is not True for label in codes):
        raise InputError("cluster has missing labels.")
    if len(codes) < 2:
        raise InputError("cluster has one label only; a cluster covariance needs several.")
    return result


@dataclass(frozen=True)
class Batch:
    """Data sets of one length on the host. A leading axis of 1 is shared by every member."""

    tree: Any
    row: list[Aval]
    leaves: list[np.ndarray]  # (members or 1, rows, ...)
    weights: np.ndarray | None = None  # (members or 1, rows)
    frequency: bool = False  # whether a weight counts copies of its row

    @classmethod
    def of(cls, data: Tree, weights: np.ndarray | None = None, frequency: bool = False) -> "Batch":
        leaves, tree = jax.tree.flatten(data)
        return cls(
            tree, [aval(x, 2) for x in leaves], [np.asarray(x) for x in leaves], weights, frequency
        )

    @classmethod
    def single(
        cls, data: Tree, weights: np.ndarray | None = None, frequency: bool = False
    ) -> "Batch":
        data, weights = jax.tree.map(lambda x: np.asarray(x)[None], (data, weights))
        return cls.of(data, weights, frequency)

    @property
    def n(self) -> int:
        return self.leaves[0].shape[1]

    @property
    def members(self) -> int:
        return max(len(x) for x in (*self.leaves, self.weights) if x is not None)

    @property
    def data(self) -> Tree:
        return jax.tree.unflatten(
            self.tree, [np.asarray(x, a.dtype) for x, a in zip(self.leaves, self.row, strict=True)]
        )

    @cached_property
    def columns(self) -> list[np.ndarray]:
        """Each leaf as (members, elements, rows), contiguous by row. Copied only if need be."""
        return [_by_column(x) for x in self.leaves]

    @property
    def counts(self) -> np.ndarray:
        """The number of observations in each member."""
        if self.weights is None:
            return np.array([float(self.n)])
        return (self.weights if self.frequency else self.weights != 0).sum(axis=1).astype(float)

    def take(self, members: np.ndarray) -> "Batch":
        leaves, weights = jax.tree.map(
            lambda x: x[members] if len(x) > 1 else x, (self.leaves, self.weights)
        )
        return replace(self, leaves=leaves, weights=weights)

    def rows(self, rows: Any) -> "Batch":
        leaves, weights = jax.tree.map(lambda x: x[:, rows], (self.leaves, self.weights))
        return replace(self, leaves=leaves, weights=weights)

    def weighted(self, weights: np.ndarray | None) -> "Batch":
        other = replace(self, weights=weights)
        vars(other)["columns"] = self.columns
        return other


def _by_column(x: np.ndarray) -> np.ndarray:
    columns = (
        x.reshape(len(x), x.shape[1], -1).mT
        if x.ndim < 4
        else np.moveaxis(x, 1, -1).reshape(len(x), -1, x.shape[1])
    )
    if columns.strides[2] != 8 or not columns.flags.aligned:
        columns = np.ascontiguousarray(columns)
    return as_operand(columns)


def by_length(lengths: np.ndarray, size: Callable[[int], int]) -> Iterator[np.ndarray]:
    """Groups of members, longest first, in which padding at most doubles the work."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        group = order[: size(int(lengths[order[0]]))]
        group = group[2 * lengths[group] + 64 >= lengths[group[0]]]
        yield group
        order = order[len(group) :]


# Enough that a chunk's work outweighs Python's cost for it. The kernels prefetch what cache drops.
CHUNK_BYTES, ALL_CHUNKS_BYTES = 2**26, 2**29


def members_in_chunk(rows: int, columns: int, parameters: int) -> int:
    room = min(CHUNK_BYTES, ALL_CHUNKS_BYTES // cores())
    return min(max(room // (8 * (rows * columns + 8 * parameters**2)), 1), 1024)


def worth_a_thread(rows: int, parameters: int) -> int:
    """The fewest fits whose arithmetic outweighs the cost of handing them over."""
    return max(2**17 // (rows * (1 + parameters**2 // 64)), 1)


def members_in_task(members: int, rows: int, columns: int, parameters: int, threads: int) -> int:
    share = max(-(-members // (2 * threads)), worth_a_thread(rows, parameters))
    return min(members_in_chunk(rows, columns, parameters), share)
