"""Threads, Dask clusters, devices and the sizes of chunks. It knows nothing of what a task does."""

from .chunks import by_length, members_in_chunk, members_in_task, worth_a_thread
from .devices import members_on_devices, shard, working_bytes
from .tasks import map_on_threads, run_tasks, stop_if_abandoned, thread_count

__all__ = [
    "by_length",
    "map_on_threads",
    "members_in_chunk",
    "members_in_task",
    "members_on_devices",
    "run_tasks",
    "shard",
    "stop_if_abandoned",
    "thread_count",
    "working_bytes",
    "worth_a_thread",
]
