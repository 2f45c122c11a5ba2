"""What the tests of quotas share."""

import time
from urllib.parse import urlencode

from broker.limits.quota.allowance import QUANTUM
from tests.support.client import unique
from tests.support.waiting import wait_until

# With two samples, the first burst is one second's worth.
SHORT_WINDOW = {"quota.principal": "claimed", "quota.window.num": 2}


class Tenant:
    """A user of its own, a topic of its own, and a clock that starts before any of its connections."""

    def __init__(self, node, **quotas):
        self.node, self.user, self.topic = node, unique("u"), unique()
        self.started = time.monotonic()
        if quotas:
            self.set(**quotas)

    def set(self, **quotas):
        self.node.api("quotas", "PUT", {"user": self.user, **quotas})

    def delete(self, **query):
        self.node.api(f"quotas?{urlencode({'user': self.user, **query})}", "DELETE")

    def connect(self, client_id=None, **options):
        return self.node.connect(client_id, user=self.user, **options)

    def try_connect(self, client_id=None, *, version=5):
        return self.node.dial(version).connect(client_id, user=self.user).reason

    def watch(self):
        """A subscriber that no quota binds."""
        return self.node.connect().subscribe(f"{self.topic}/#")

    def send(self, client, payloads, qos=0):
        client.send(*(client.encode(self.topic, payload, qos) for payload in payloads))

    def groups(self):
        return self.node.api(f"quotas/groups?match={self.user}")

    def wait_until_muted(self, count=1):
        return wait_until(lambda: [row for row in self.groups() if row["muted"] == count], "a mute")[0]

    def assert_paced(self, messages, rate, *, cost=1, slack=1):
        """A second's burst, then `rate`. Each connection may go over by one message: that is `slack`."""
        for count, message in enumerate(messages, 1):
            elapsed = message.arrived - self.started
            allowed = rate * (1 + QUANTUM + elapsed)
            assert (count - slack) * cost <= allowed, f"message {count} came at {elapsed:.3f} s"
        assert elapsed < 2 * len(messages) * cost / rate + 2


def throttle_time(ack):
    """In seconds, or None."""
    told = dict(ack.props.get("user", ()))
    return int(told["throttle-time-ms"]) / 1000 if told else None


def receive(client, count):
    return [client.receive() for _ in range(count)]
