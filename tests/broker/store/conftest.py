import pytest

from supervisors import System
from tests.broker.store.harness import Running


@pytest.fixture
def start(tmp_path):
    system = System.of_this_thread()
    yield lambda interval=None: Running(system, tmp_path, interval)
    system.close()


@pytest.fixture
def store(start):
    return start()
