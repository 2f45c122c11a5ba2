"""A connection's side of the hooks and of flapping detection. Without either, it has no escort."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from broker.access import hooks
from broker.access.caller import Call, Called
from broker.mqtt.packets import Message, Subscribe
from broker.mqtt.topics import split_share
from supervisors import Ref


@dataclass(slots=True)
class Arrived:
    """To the access actor: this client has been sent its CONNACK."""

    client: hooks.ClientInfo


class Escort:
    """The access actor sends it to the connection, ahead of the registry's answer."""

    __slots__ = (
        "_access",
        "_caller",
        "_client",
        "_hooks",
        "_left",
        "_owner",
        "_taken",
        "_verdicts",
        "_waiting",
    )

    def __init__(
        self, owner: Ref, client: hooks.ClientInfo, given: hooks.Hooks, caller: Ref | None, access: Ref | None
    ) -> None:
        """`access` is given if it wants `Arrived`."""
        self._owner = owner
        self._client = client
        self._hooks = given
        self._caller = caller
        self._access = access
        self._waiting = False
        self._verdicts: dict[tuple[Any, ...], bool] | None = None
        self._left = 0
        """For how many more packets the verdicts hold."""
        self._taken: set[int] | None = None

    def arrive(self) -> None:
        if self._access is not None:
            self._access.send(Arrived(self._client))
        self._call("on_connect", [()], None)

    def leave(self) -> None:
        self._call("on_disconnect", [()], None)

    def vetoes(self, batch: Sequence[Any], awaiting: set[int] | None) -> frozenset[str] | None:
        """The topics or filters that `authorize` denies. None if the batch must wait for `Called`."""
        if self._waiting:
            return None
        first = batch[0]
        if self._hooks.on_publish is not None and isinstance(first, Message):
            self._taken = (
                {each.packet_id for each in batch if each.packet_id in awaiting} if awaiting else None
            )
        if self._hooks.authorize is None or not isinstance(first, Message | Subscribe):
            return frozenset()
        if isinstance(first, Message):
            asked = {message.topic: ("publish", message.topic) for message in batch}
        else:
            asked = {text: ("subscribe", split_share(text)[1]) for text, _ in first.filters}
        verdicts = self._verdicts or {}
        if unknown := [each for each in dict.fromkeys(asked.values()) if each not in verdicts]:
            self._verdicts = {each: verdicts[each] for each in asked.values() if each in verdicts}
            self._left = self._left or len(batch)
            self._call("authorize", unknown, self._owner)
            return None
        return frozenset(text for text, question in asked.items() if not verdicts[question])

    def called(self, answer: Called) -> None:
        self._waiting = False
        if answer.call.hook == "authorize":
            self._verdicts = (self._verdicts or {}) | dict(
                zip(answer.call.arguments, answer.verdicts, strict=True)
            )

    def passed(self, count: int, published: Sequence[Message] = ()) -> None:
        """So many packets have had their effect. Of those, the router took `published`."""
        self._left = max(0, self._left - count)
        if not self._left:
            self._verdicts = None
        if self._hooks.on_publish is None:
            return
        told, taken, self._taken = [], self._taken or set(), None
        for each in published:
            if each.qos == 2:
                if each.packet_id in taken:  # It was sent again, and not routed again.
                    continue
                taken.add(each.packet_id)
            told.append((hooks.Message(each.topic, each.payload, each.qos, each.retain),))
        if told:
            self._call("on_publish", told, self._owner)

    def _call(self, hook: str, arguments: Sequence[tuple[Any, ...]], reply_to: Ref | None) -> None:
        if self._caller is not None and getattr(self._hooks, hook) is not None:
            self._waiting |= reply_to is not None
            self._caller.send(Call(hook, self._client, arguments, reply_to))
