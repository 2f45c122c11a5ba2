"""The grammars of the quota keys."""

import re
import warnings

from broker.config import access
from broker.config import values as v
from broker.config.errors import ConfigError

PRINCIPALS = ("anonymous", "address", "claimed")
_LONGEST_PATTERN = 300
_BYTES = v.size("1")


def _byte_rate(text: str) -> object:
    return None if text.lower() == "unlimited" else _BYTES.parse(text)


def _principal(text: str) -> str:
    if text.lower() in PRINCIPALS:
        return text.lower()
    try:
        if access.FUNCTION.parse(text):
            return text
    except ConfigError:
        pass
    raise ConfigError(
        f"expected {', '.join(PRINCIPALS)}, or a function's dotted path such as myapp.tenant_of"
    )


def _pattern(text: str) -> re.Pattern[str] | None:
    if text.lower() == "none":
        return None
    try:
        if 0 < len(text) <= _LONGEST_PATTERN:
            with warnings.catch_warnings(action="error"):  # such as that a later Python may read it otherwise
                return re.compile(text)
        cause = f"it must have 1 to {_LONGEST_PATTERN} characters"
    except (re.error, OverflowError, RecursionError, Warning) as error:
        cause = str(error)
    raise ConfigError(f"expected a regular expression such as ^(.+)-[0-9]+$, or none: {cause}")


BYTE_RATE = v.limit(v.Grammar("size a second", _byte_rate), None)
PRINCIPAL = v.Grammar(f"{', '.join(PRINCIPALS)} or dotted path", _principal)
PATTERN = v.Grammar("regular expression; `none`", _pattern)
