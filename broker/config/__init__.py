"""A node's settings: the key table, value grammars, file reader and layering. See docs/settings.md."""

from broker.config.errors import ConfigError
from broker.config.load import load_settings
from broker.config.model import Listener, QuotaSettings, Rate, Settings, Tls, Zone
from broker.config.text import decode_text, read_text

__all__ = [
    "ConfigError",
    "Listener",
    "QuotaSettings",
    "Rate",
    "Settings",
    "Tls",
    "Zone",
    "decode_text",
    "load_settings",
    "read_text",
]
