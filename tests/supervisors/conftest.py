import gevent
import pytest

from supervisors import System


@pytest.fixture(autouse=True)
def system(monkeypatch):
    """A fresh system. An error that escapes it into gevent's loop fails the test."""
    escaped = []
    monkeypatch.setattr(gevent.get_hub(), "print_exception", lambda *details: escaped.append(details))
    system = System.of_this_thread()
    yield system
    system.close()
    assert not escaped
