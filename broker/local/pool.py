"""The supervisor of the actors that serve one caller each."""

from __future__ import annotations

import itertools
from typing import Any

from supervisors import Actor, Child, Ref, Restart, StartChild, System

LOCAL = "local"
PATIENCE = 10.0
"""Seconds to wait for an actor's answer."""

_serials = itertools.count(1)


def start(system: System, actor: type[Actor], *args: Any) -> Ref:
    spec = Child(f"{actor.kind}:{next(_serials)}", actor, args, Restart.TEMPORARY)
    ref: Ref = system.refs[LOCAL].ask(StartChild(spec), timeout=PATIENCE)
    return ref
