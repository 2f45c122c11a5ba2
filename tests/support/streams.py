"""A streaming answer of the HTTP API, read a line at a time."""

import http.client
import json
import time
import urllib.parse

from tests.support.waiting import PATIENCE


class Stream:
    """Once it is made, the node has said that it started."""

    def __init__(self, node, path, **query):
        self._connection = http.client.HTTPConnection(node.url.removeprefix("http://"), timeout=PATIENCE)
        target = f"/api/v1/{path}?{urllib.parse.urlencode(query, doseq=True)}"
        self._connection.request("GET", target, headers={"Authorization": f"Bearer {node.token}"})
        self._response = self._connection.getresponse()
        assert self._response.status == 200, self._response.read()
        assert self.next() == {"event": "started"}

    def next(self):
        deadline = time.monotonic() + PATIENCE
        while (line := self._response.readline()) == b"\n":
            assert time.monotonic() < deadline, "the stream stayed quiet"
        return json.loads(line) if line else None

    def until(self, **wanted):
        """The events up to and including the first that has these members."""
        events = [self.next()]
        while not wanted.items() <= events[-1].items():
            events.append(self.next())
        return events

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._response.close()
        self._connection.close()
