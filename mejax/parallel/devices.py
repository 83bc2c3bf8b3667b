"""Spread a batch over the local devices."""

import math

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._types import Array

HOST_BYTES = 2**28


def shard(values: Array) -> jax.Array:
    """Split the first axis, whose length must be a multiple of the number of devices."""
    mesh = Mesh(np.array(jax.local_devices()), ("batch",))
    return jax.device_put(values, NamedSharding(mesh, PartitionSpec("batch")))


def members_on_devices(member_bytes: int, members: int) -> int:
    """Return how many members fill a quarter of each device, as a multiple of the devices."""
    devices = jax.local_devices()
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    room = limit // 4 if limit else HOST_BYTES // len(devices)
    on_each = min(max(room // member_bytes, 1), math.ceil(members / len(devices)))
    return on_each * len(devices)


def working_bytes(rows: int, columns: int, parameters: int) -> int:
    """Return a guess at XLA's memory for one fit: the data, and a Jacobian for each row."""
    return 8 * rows * (2 * columns + parameters * (parameters + 4))
