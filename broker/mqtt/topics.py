"""The rules for topic names and filters."""

from __future__ import annotations

from broker.mqtt.reasons import ProtocolError, Reason

SHARE_PREFIX = "$share/"


def check_name(topic: str, max_levels: int) -> None:
    """`max_levels` of 0 is no limit."""
    if not topic:
        raise ProtocolError(Reason.PROTOCOL_ERROR, "the topic is empty")  # [MQTT-4.7.3-1]
    if "+" in topic or "#" in topic:
        raise ProtocolError(Reason.TOPIC_NAME_INVALID, "the topic holds a wildcard")  # [MQTT-3.3.2-2]
    if 0 < max_levels <= topic.count("/"):
        raise ProtocolError(Reason.TOPIC_NAME_INVALID, f"the topic has over {max_levels} levels")


def split_share(text: str) -> tuple[str | None, str]:
    """The share name, if there is one, and the filter itself."""
    if not text.startswith(SHARE_PREFIX):
        return None, text
    group, _, topic_filter = text[len(SHARE_PREFIX) :].partition("/")
    return group, topic_filter


def has_wildcard(text: str) -> bool:
    return "+" in text or "#" in text


def check_filter(text: str, max_levels: int) -> None:
    group, topic_filter = split_share(text)
    if group is not None and (not group or has_wildcard(group)):
        problem = "has a share name that is empty or holds a wildcard"  # [MQTT-4.8.2-1], [MQTT-4.8.2-2]
    elif not topic_filter:
        problem = "is empty"
    elif 0 < max_levels <= topic_filter.count("/"):
        problem = f"has over {max_levels} levels"
    elif "#" in topic_filter[:-1] or (topic_filter[-1] == "#" and topic_filter[-2:-1] not in ("", "/")):
        problem = "has a # that is not its whole last level"  # [MQTT-4.7.1-1]
    elif "+" in topic_filter and topic_filter.count("+") != topic_filter.split("/").count("+"):
        problem = "has a + that is not a whole level"  # [MQTT-4.7.1-2]
    else:
        return
    raise ProtocolError(Reason.TOPIC_FILTER_INVALID, f"the topic filter {problem}")


def matches(topic_filter: str, topic: str) -> bool:
    if topic.startswith("$") and topic_filter[0] in "+#":
        return False  # [MQTT-4.7.2-1]
    levels = topic.split("/")
    wanted = topic_filter.split("/")
    if wanted[-1] == "#":
        del wanted[-1], levels[len(wanted) :]
    return len(levels) == len(wanted) and all(
        w in ("+", level) for w, level in zip(wanted, levels, strict=True)
    )
