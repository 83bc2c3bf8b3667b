"""Threads, Dask clusters, devices and the sizes of chunks. It knows nothing of what a task does."""

from .chunks import by_length, members_in_chunk, members_in_task, worth_a_thread
from .devices import DeviceMap, local_mesh, members_on_devices, on_accelerator, working_bytes
from .stragglers import Sweeps, is_worth_two_sweeps
from .tasks import map_on_threads, run_tasks, stop_if_abandoned, thread_count

__all__ = [
    "DeviceMap",
    "Sweeps",
    "by_length",
    "is_worth_two_sweeps",
    "local_mesh",
    "map_on_threads",
    "members_in_chunk",
    "members_in_task",
    "members_on_devices",
    "on_accelerator",
    "run_tasks",
    "stop_if_abandoned",
    "thread_count",
    "working_bytes",
    "worth_a_thread",
]
