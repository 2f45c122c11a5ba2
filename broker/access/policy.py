"""ACL rules in an index, so that a verdict looks only at those that can match its topic and client."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from broker.access.rules import PLACEHOLDERS, Acl, Rule
from broker.config import Zone
from broker.routing.guard import Identity

CACHED = 8192
LONGEST_CACHED = 512
"""Characters of topic, client id and name together."""


@dataclass(frozen=True, slots=True)
class _Clause:
    """One topic of a rule. `bound` has the levels at which it holds a placeholder."""

    order: int
    rule: Rule
    bound: tuple[tuple[int, str], ...]

    def applies(self, who: Identity, levels: Sequence[str]) -> bool:
        # A name that is only claimed can cost a client something, but never earn it anything.
        name = who.verified if self.rule.allow else who.verified or who.claimed
        for at, placeholder in self.bound:
            # Levels are compared, never pasted in, so `+`, `#` and `/` in a name widen nothing.
            if levels[at] != (name if placeholder == "%u" else who.client_id) or levels[at] in ("+", "#"):
                return False
        return self.rule.who.covers(who, name)


_Shelf = dict[tuple[str, str | None], list[_Clause]]
"""The clauses of one filter, in order, by the user or client that they name."""
_ANYONE = ("", "")


@dataclass(slots=True)
class _Node:
    children: dict[str, _Node] = field(default_factory=dict)
    shelf: _Shelf = field(default_factory=dict)


class _Index:
    """The rules for one action."""

    def __init__(self, rules: Sequence[Rule], action: str) -> None:
        self._root = _Node()
        self._literals: dict[str, _Shelf] = {}
        self._last: tuple[str | None, list[str], list[_Shelf]] = (None, [], [])
        for order, rule in enumerate(rules):
            if rule.action in (action, "pubsub"):
                for topic in rule.topics:
                    self._add(order, rule, topic.text, topic.literal)

    def _add(self, order: int, rule: Rule, text: str, literal: bool) -> None:
        bound = []
        if literal:
            shelf = self._literals.setdefault(text, {})
        else:
            node = self._root
            for at, level in enumerate(text.split("/")):
                if level in PLACEHOLDERS:
                    bound.append((at, level))
                node = node.children.setdefault("+" if level in PLACEHOLDERS else level, _Node())
            shelf = node.shelf
        key = (rule.who.kind, rule.who.text) if rule.who.kind in ("user", "client") else _ANYONE
        shelf.setdefault(key, []).append(_Clause(order, rule, tuple(bound)))

    def first(self, who: Identity, text: str, through: str | None = None) -> Rule | None:
        """The first rule that covers the whole of a topic or a filter, or that has `through` under eq."""
        if text is not self._last[0]:  # A route asks about one topic for each of its subscribers.
            levels = text.split("/")
            self._last = text, levels, self._shelves(text, levels)
        _, levels, shelves = self._last
        if through in self._literals:
            shelves = [*shelves, self._literals[through]]
        best = None
        keys = (_ANYONE, ("user", who.verified or who.claimed), ("client", who.client_id))
        for shelf in shelves:
            for key in keys:
                for clause in shelf.get(key, ()):
                    if best is not None and clause.order >= best.order:
                        break
                    if clause.applies(who, levels):
                        best = clause
        return best.rule if best is not None else None

    def _shelves(self, text: str, levels: list[str]) -> list[_Shelf]:
        found = [self._literals[text]] if text in self._literals else []
        nodes = [self._root]
        for level in levels:
            deeper = []
            for node in nodes:
                children = node.children
                if "#" in children:
                    found.append(children["#"].shelf)
                if level != "#":
                    if "+" in children:
                        deeper.append(children["+"])
                    if level != "+" and level in children:
                        deeper.append(children[level])
            if not (nodes := deeper):
                return found
        for node in nodes:
            found.append(node.shelf)
            if "#" in node.children:  # It matches its parent level too.
                found.append(node.children["#"].shelf)
        return found


class Policy:
    """The router's guard: rules, and the zones' settings at the time that it was made."""

    def __init__(self, acl: Acl, zones: Mapping[str, Zone]) -> None:
        self.acl = acl
        self._zones = zones
        self._indexes = {action: _Index(acl.rules, action) for action in ("publish", "subscribe")}
        self._verdicts: dict[tuple[Identity, str, str], bool] = {}

    @property
    def can_deny(self) -> bool:
        return bool(self.acl.source) or any(zone.acl_nomatch == "deny" for zone in self._zones.values())

    def judge(
        self, who: Identity, zone: Zone, action: str, text: str, through: str | None = None
    ) -> tuple[bool, Rule | None]:
        """The verdict, and the rule that gave it."""
        zone = self._zones.get(zone.name, zone)
        if not zone.enable_acl:
            return True, None
        if (rule := self._indexes[action].first(who, text, through)) is not None:
            return rule.allow, rule
        # A file that has lost its rules must not open everything.
        return zone.acl_nomatch == "allow" or (zone.acl_nomatch == "auto" and not self.acl.source), None

    def may_publish(self, who: Identity, zone: Zone, topic: str) -> bool:
        key = who, zone.name, topic
        verdict = self._verdicts.get(key)
        if verdict is None:
            verdict = self.judge(who, zone, "publish", topic)[0]
            if len(topic) + len(who.client_id) + len(who.claimed or "") <= LONGEST_CACHED:
                if len(self._verdicts) >= CACHED:
                    self._verdicts.clear()
                self._verdicts[key] = verdict
        return verdict

    def may_subscribe(self, who: Identity, zone: Zone, topic_filter: str) -> bool:
        return self.judge(who, zone, "subscribe", topic_filter)[0]

    def may_receive(self, who: Identity, zone: Zone, topic_filter: str, topic: str) -> bool:
        return self.judge(who, zone, "subscribe", topic, through=topic_filter)[0]
