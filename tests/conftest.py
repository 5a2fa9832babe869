import itertools
import os

import pytest
from hypothesis import settings

settings.register_profile("seeded and quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("seeded and quick")


def pytest_addoption(parser):
    parser.addoption("--share", default="0/1", metavar="K/N", help="run every N-th test, from number K on")


def pytest_collection_modifyitems(config, items):
    first, step = map(int, config.getoption("share").split("/"))
    items[:] = items[first::step]


@pytest.fixture
def share_of_cases():
    """Takes every n-th of many cases, or with KALMANAC_TEST_ALL=1 all of them."""
    return lambda cases, n: itertools.islice(cases, 0, None, 1 if os.environ.get("KALMANAC_TEST_ALL") else n - 1)
