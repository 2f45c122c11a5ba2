"""Quotas as lines of text, for `quota`, `clients show` and `top`."""

from collections.abc import Iterable, Mapping
from typing import Any

from broker.cli.output import Column
from broker.cli.text import NOTHING, count, duration, percent, plain, size

Row = dict[str, Any]

GROUP_COLUMNS = {
    "group": Column("GROUP", "group"),
    "quota_kind": Column("KIND", "kind"),
    "quota": Column("QUOTA", "quota_text", right=True),
    "observed": Column("NOW", "observed_text", right=True),
    "used": Column("USED%", "used_percent", percent, right=True),
    "connections": Column("CONNS", "connections", count, right=True),
    "muted": Column("MUTED", "muted", count, right=True),
    "delay": Column("DELAY", "delay", duration, right=True),
    "throttled": Column("THROT", "throttled", duration, right=True),
    "rule": Column("RULE", "rule"),
}
USAGE_COLUMNS = tuple(
    GROUP_COLUMNS[name]
    for name in ("quota_kind", "quota", "observed", "delay", "connections", "muted", "group", "rule")
)


def with_units(rows: Iterable[Row]) -> list[Row]:
    """Rows of usage, with the texts that the columns show."""
    return [
        row | {f"{field}_text": _amount(row["kind"], row[field]) for field in ("quota", "observed")}
        for row in rows
    ]


def assignments(values: Mapping[str, Any]) -> str:
    """As `quota set` takes them."""
    return " ".join(f"{plain(kind)}={_exact(kind, value)}" for kind, value in values.items()) or NOTHING


def _exact(kind: str, value: float | str) -> str:
    if isinstance(value, str):
        return plain(value)
    if kind.endswith("_byte_rate"):
        for unit, step in (("GB", 2**30), ("MB", 2**20), ("KB", 2**10)):
            if not value % step:
                return f"{value // step:.0f}{unit}"
    return f"{value:f}".rstrip("0").removesuffix(".")


def _amount(kind: str, value: float | str | None) -> str:
    if value is None or isinstance(value, str):
        return value or NOTHING
    if kind == "request_percentage":
        return f"{value:.3g}%" if 0.01 <= value < 999 else f"{value:.0f}%"
    if kind == "max_connections":
        return count(value)
    return f"{size(value) if kind.endswith('_byte_rate') else count(value)}/s"
