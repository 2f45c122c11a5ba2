import pytest

from tests.support.client import Client
from tests.support.wire import V5


@pytest.fixture
def dial():
    """Opens clients of an embedded node, which have sent nothing yet."""
    clients = []

    def dial(node, version=V5):
        clients.append(Client((node.host, node.port), version))
        return clients[-1]

    yield dial
    for client in clients:
        client.close()


@pytest.fixture
def connect(dial):
    def connect(node, client_id=None, version=V5, **options):
        client = dial(node, version)
        assert client.connect(client_id, **options).reason == 0
        return client

    return connect
