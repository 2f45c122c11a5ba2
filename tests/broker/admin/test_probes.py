"""Readiness and metrics, with a store that says what the test tells it to."""

import json
import math
from dataclasses import dataclass

from prometheus_client.parser import text_string_to_metric_families

from broker.admin import metrics
from broker.telemetry import Counters


def samples(rig):
    families = text_string_to_metric_families(rig.request("/metrics", headers={})[2].decode())
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_a_failing_store_makes_the_node_unready_but_not_unhealthy(rig):
    store = {"healthy": False, "problem": "the disk is full"}
    rig.add("store", store)
    status, _, body = rig.request("/readyz", headers={})
    assert (status, json.loads(body)["message"]) == (503, "the store is failing: the disk is full")
    assert rig.request("/healthz", headers={})[0] == 200
    assert samples(rig)["weirmq_ready",] == 0
    store["healthy"] = True
    assert rig.request("/readyz", headers={})[0] == 200


def test_commit_latency_is_a_histogram(rig):
    latency = {0.01: 5, 0.001: 2, math.inf: 6}
    rig.add("store", {"commits": 6, "commit_seconds": 0.5, "commit_latency": latency})
    found, name = samples(rig), "weirmq_store_commit_seconds"
    assert [found[f"{name}_bucket", bound] for bound in ("0.001", "0.01", "+Inf")] == [2, 5, 6]
    assert (found[f"{name}_count",], found[f"{name}_sum",]) == (6, 0.5)


def test_a_counter_with_no_row_in_the_table_is_exported(rig, monkeypatch):
    @dataclass
    class More(Counters):
        hooks_called: int = 3
        links_now: int = 2

    monkeypatch.setattr(rig.system.whereis("admin").spec.args[0], "counters", More())
    found = samples(rig)
    assert (found["weirmq_hooks_called_total",], found["weirmq_links_now",]) == (3, 2)


def test_every_row_of_the_table_is_a_counter():
    assert metrics._COUNTERS.keys() <= Counters().snapshot().keys()
