"""Data sets as the engine holds them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, traced
from .layout import as_arrays
from .tracing import Aval, aval


def numeric_tree(data: Any) -> Tree:
    """A pytree of numeric arrays. A data frame becomes a dict of its numeric columns."""
    names = getattr(data, "column_names", getattr(data, "columns", None))
    if names is not None:
        columns = {name: np.asarray(data[name]) for name in names}
        data = {name: x for name, x in columns.items() if x.dtype.kind in "fiub"}
    data = as_arrays(data)
    leaves = jax.tree.leaves_with_path(data)
    if not leaves:
        raise InputError("The data hold no numeric column.")
    for path, x in leaves:
        if getattr(x.dtype, "kind", "") not in ("f", "i", "u", "b"):
            raise InputError(
                f"data{jax.tree_util.keystr(path)} has type {x.dtype}; it must hold real numbers."
            )
    return data


def common_shape(data: Tree, axes: int) -> tuple[int, ...]:
    """The leading axes, which every leaf must share."""
    shapes = {
        f"data{jax.tree_util.keystr(path)}": x.shape for path, x in jax.tree.leaves_with_path(data)
    }
    leading = {shape[:axes] for shape in shapes.values()}
    first = next(iter(leading))
    if len(leading) > 1 or len(first) < axes:
        described = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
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
    labels = cluster if traced(cluster) else np.asarray(cluster)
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

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of observations in each member."""
        if self.weights is None:
            return np.array([float(self.n)])
        return (self.weights if self.frequency else self.weights != 0).sum(axis=1).astype(float)

    def weighted(self, weights: np.ndarray | None) -> "Batch":
        other = replace(self, weights=weights)
        vars(other)["columns"] = self.columns
        return other


def _by_column(x: np.ndarray) -> np.ndarray:
    columns = np.moveaxis(x, 1, -1).reshape(len(x), -1, x.shape[1])
    if columns.dtype == np.float64 and columns.strides[2] == 8 and columns.flags.aligned:
        return columns
    return np.ascontiguousarray(columns, np.float64)
