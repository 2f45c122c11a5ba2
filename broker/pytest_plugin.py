"""The `mqtt_broker` fixture. pytest loads this in every run, so the broker is imported only on use."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from broker.embedded import Node


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "mqtt_broker(**arguments): the arguments of the fixture's broker.Node")


@pytest.fixture
def mqtt_broker(request: pytest.FixtureRequest) -> Iterator[Node]:
    """A new MQTT broker at `.host` and `.port`. `@pytest.mark.mqtt_broker(...)` gives Node's arguments."""
    from broker.embedded import Node

    mark = request.node.get_closest_marker("mqtt_broker")
    with Node(*mark.args, **mark.kwargs) if mark else Node() as node:
        yield node
