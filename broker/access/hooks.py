"""The functions that a program may give a node, and what they are handed."""

from __future__ import annotations

import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

from broker.config import ConfigError, Settings
from broker.config.quota import PRINCIPALS

__all__ = ["Action", "ClientInfo", "Hooks", "Message"]

Action = Literal["publish", "subscribe"]


@dataclass(frozen=True, slots=True)
class ClientInfo:
    """`username` is what the client claims. `verified_name` is what it has proved, if anything."""

    client_id: str
    username: str | None
    verified_name: str | None
    address: tuple[str, int]
    listener: str


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


@dataclass(frozen=True, slots=True)
class Hooks:
    """Plain functions, which may block. They run on other threads: one at a time for each client.

    `authenticate(client, password)` and `authorize(client, action, topic)` allow only by returning True.
    `on_connect(client)`, `on_publish(client, message)` and `on_disconnect(client)` say what has happened.
    `principal(client)` names the user that an unverified client counts as, for quotas.
    """

    authenticate: Callable[[ClientInfo, bytes | None], bool] | None = None
    authorize: Callable[[ClientInfo, Action, str], bool] | None = None
    on_connect: Callable[[ClientInfo], object] | None = None
    on_publish: Callable[[ClientInfo, Message], object] | None = None
    on_disconnect: Callable[[ClientInfo], object] | None = None
    principal: Callable[[ClientInfo], str | None] | None = None

    def __post_init__(self) -> None:
        for name in NAMES:
            if (function := getattr(self, name)) is not None and (problem := _unfit(name, function)):
                raise TypeError(f"the {name} hook {problem}")

    def __bool__(self) -> bool:
        return any(getattr(self, name) is not None for name in NAMES)


NAMES = tuple(field.name for field in fields(Hooks))
_ARGUMENTS = {
    "authenticate": ("client", "password"),
    "authorize": ("client", "action", "topic"),
    "on_connect": ("client",),
    "on_publish": ("client", "message"),
    "on_disconnect": ("client",),
    "principal": ("client",),
}


def with_settings(hooks: Hooks, settings: Settings) -> Hooks:
    """Add those that the `hook.` keys and `quota.principal` name. Raises ConfigError."""
    for name in NAMES:
        if name == "principal":
            key, path = "quota.principal", settings.quota.principal
        else:
            key, path = f"hook.{name}", getattr(settings, f"hook_{name}")
        if path is None or (name == "principal" and path in PRINCIPALS):
            continue
        place = f"{settings.source(key)}: {key} = {path}"
        if getattr(hooks, name) is not None:
            raise ConfigError(f"{place}: the program gives this hook too; keep one of them")
        try:
            found: dict[str, Any] = {name: pkgutil.resolve_name(path)}
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise ConfigError(f"{place}: cannot import it ({cause}); is its folder in PYTHONPATH?") from None
        if problem := _unfit(name, found[name]):
            raise ConfigError(f"{place}: it {problem}")
        hooks = replace(hooks, **found)
    return hooks


def _unfit(name: str, function: object) -> str | None:
    if not callable(function):
        return "is not a function"
    if inspect.iscoroutinefunction(function):
        return "is async; write a plain function, which may block"
    try:
        inspect.signature(function).bind(*_ARGUMENTS[name])
    except TypeError:
        return f"must take ({', '.join(_ARGUMENTS[name])})"
    except ValueError:  # Some built-in functions have no signature.
        pass
    return None
