import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MEJAX_CACHE_DIR", "")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import mejax as mj

# MEJAX_FUZZ=20 runs twenty times as many examples, from a fresh seed.
FUZZ = int(os.environ.get("MEJAX_FUZZ", "0"))
settings.register_profile(
    "mejax",
    derandomize=not FUZZ,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    max_examples=100 * max(FUZZ, 1),
)
settings.load_profile("mejax")


@pytest.fixture(scope="session")
def nhanes():
    return mj.datasets.nhanes()


@pytest.fixture(scope="session")
def seizure():
    return mj.datasets.seizure()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def pytest_collection_modifyitems(items):
    """The sweep is the longest file, so one worker starts on it at once."""
    items.sort(key=lambda item: item.path.parent.name != "sweep")
