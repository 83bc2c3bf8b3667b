"""Spread a batch over the local devices."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._jax import Array

HOST_BYTES = 2**28


def shard(x: Array, devices: Sequence[Any]) -> Array:
    """Split the first axis, whose length must be a multiple of the number of devices."""
    return jax.device_put(
        x, NamedSharding(Mesh(np.array(devices), ("batch",)), PartitionSpec("batch"))
    )


def chunk_size(member_bytes: int, members: int, devices: Sequence[Any]) -> int:
    """How many members fill a quarter of each device's memory, as a multiple of the devices."""
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    each = max((limit // 4 if limit else HOST_BYTES // len(devices)) // member_bytes, 1)
    return min(each, -(-members // len(devices))) * len(devices)


def working_bytes(rows: int, columns: int, parameters: int) -> int:
    """A bound on XLA's memory for one fit: the data, and a Jacobian for each row."""
    return 8 * rows * (2 * columns + parameters * (parameters + 4))
