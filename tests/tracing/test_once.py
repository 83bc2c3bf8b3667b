"""Each value is built once, and no thread waits for ever."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mejax.tracing import Once, once, remembered
from mejax.tracing.cache import MAX_ENTRIES, Recent

PATIENCE = 20  # seconds after which a wait counts as a deadlock


@pytest.fixture(params=["Once", "remembered"])
def get(request):
    """Both ways to build a value once, with keys that no other test has used."""
    if request.param == "Once":
        return Once().get
    return lambda key, build: remembered((request.node.name, key), build)


def test_threads_that_ask_together_build_once(get, monkeypatch):
    monkeypatch.setattr(once, "IDLE_SHARE", 0.0)  # a sleep stands in for the work
    built = []

    def build():
        built.append(object())
        time.sleep(0.05)
        return built[-1]

    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda _: get("key", build), range(4)))
    assert len(built) == 1
    assert values == built * 4


@pytest.mark.parametrize("needed", ["key", "another key"])
def test_a_build_may_wait_for_a_thread_that_needs_a_value(get, needed):
    with ThreadPoolExecutor(1) as pool:
        value = get("key", lambda: pool.submit(get, needed, lambda: 7).result(PATIENCE))
    assert value == 7


def test_a_build_may_ask_for_its_own_key(get):
    assert get("key", lambda: get("key", lambda: 7)) == 7


def test_a_failed_build_is_tried_again(get):
    with pytest.raises(ZeroDivisionError):
        get("key", lambda: 1 / 0)
    assert get("key", lambda: 7) == 7


def test_a_forked_process_does_not_wait_for_its_parent_s_thread(monkeypatch):
    monkeypatch.setattr(once, "IDLE_SHARE", 0.0)
    values = Once()
    started = threading.Event()
    released = threading.Event()

    def slow_build():
        started.set()
        return "released" if released.wait(PATIENCE) else "waited for"

    with ThreadPoolExecutor(1) as pool:
        pool.submit(values.get, "key", slow_build)
        started.wait(PATIENCE)
        with monkeypatch.context() as in_child:
            in_child.setattr(os, "getpid", lambda: -1)
            value = values.get("key", lambda: "the child's")
        released.set()
    assert value == "the child's"


def test_the_entry_used_longest_ago_is_forgotten():
    recent = Recent()
    for key in range(MAX_ENTRIES):
        recent.setdefault(key, "kept")
    recent.get(0)
    recent.setdefault("one too many", "kept")
    assert [recent.get(key) for key in range(3)] == ["kept", None, "kept"]
