"""The error covariance of a row, and the equations for whatever part of it is estimated."""

import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree
from .._linalg import symmetric
from .model import Model, Record, Row, RowError, exact_covariates, readings


def start(model: Model) -> dict[str, np.ndarray]:
    reliable, repeated = len(model.of_kind("reliability")), len(model.of_kind("replicates"))
    sizes = {
        "mean": reliable,
        "total": reliable,
        "within": repeated * (repeated + 1) // 2 if model.correlated else repeated,
    }
    return {name: np.zeros(size) for name, size in sizes.items() if size}


def equations(model: Model, params: Tree, record: Record) -> dict[str, Array]:
    """A reliability needs w - m and (w - m)² - V. Replicates need SS - (k - 1) σ²."""
    result: dict[str, Array] = {}
    if "total" in params:
        w = readings(record)
        deviation = jnp.stack([w[a] for a in model.of_kind("reliability")]) - params["mean"]
        result.update(mean=deviation, total=deviation**2 - params["total"])
    if "within" in params:
        result["within"] = (
            record["scatter"] - jnp.maximum(record["count"] - 1, 0) * params["within"]
        )
    return result


def _estimated_cov(model: Model, params: Tree, record: Record, known: Record) -> Array:
    entries: dict[tuple[int, int], Array] = {}
    for i, a in enumerate(model.of_kind("row")):
        entries[a, a] = record["var"][i] * (known["row_scale"][i] if "row_scale" in known else 1.0)
    for i, a in enumerate(model.of_kind("reliability")):
        entries[a, a] = (1 - known["reliability"][i]) * params["total"][i]
    repeated = model.of_kind("replicates")
    if repeated and model.correlated:
        # Means of k_a and k_b readings, k_ab of them made together, have covariance σ_ab k_ab /
        # (k_a k_b).
        within, count = symmetric(params["within"]), symmetric(record["count"])
        for i, a in enumerate(repeated):
            for j, b in enumerate(repeated):
                entries[a, b] = within[i, j] * (count[i, j] / (count[i, i] * count[j, j]))
    else:
        for i, a in enumerate(repeated):
            entries[a, a] = params["within"][i] * (1 / record["count"][i])
    size = range(len(model.kinds))
    return jnp.array([[entries.get((a, b), 0.0) for b in size] for a in size]) if entries else None


def row_of(model: Model, params: Tree, record: Record, known: Record) -> Row:
    """`params` is the whole stack, whose block "error" holds the estimated part."""
    error = RowError(known["error"], _estimated_cov(model, params.get("error", {}), record, known))
    z = exact_covariates(model, record)
    return Row(record["y"], z, readings(record) - error.mean, record.get("offset", 0.0), error)
