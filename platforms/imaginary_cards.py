"""Make mejax compile for A100 cards that are not there. Nothing that is compiled so can be run."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import jax
from jax.experimental import topologies

from mejax.parallel import devices

# NVIDIA's figures for the A100 SXM with 80 GB.
MEMORY = 85_100_068_864
BYTES_A_SECOND = 2_039_040_000_000
OPERATIONS_A_SECOND = 19.5e12  # in 32 bits, and in 64 for matrix products; else half as many
RESERVED_BY_JAX = 0.75

_LIMITS = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "clock_rate_ghz": 1.41,
    "core_count": 108,
    "device_memory_size": MEMORY,
    "fpus_per_core": 64,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": BYTES_A_SECOND,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "threads_per_warp": 32,
}


def _description() -> str:
    """Return the card as XLA reads it, in the text form of a protocol buffer."""
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    card = f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {limits} }}"
    return f'{card} platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'


@contextmanager
def imaginary_cards(count: int = 1) -> Iterator[None]:
    """Within the block, mejax takes so many A100s for the local devices."""
    cards = topologies.get_topology_desc(
        platform="cuda", target_config=_description(), topology=f"1x1x{count}"
    ).devices
    with (
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        mock.patch.object(jax, "local_devices", return_value=cards),
        mock.patch.object(devices, "_reserved_bytes", return_value=int(RESERVED_BY_JAX * MEMORY)),
    ):
        yield
