"""What a node counts and says about itself."""

from broker.telemetry.counters import Counters, Drop
from broker.telemetry.quiet import QuietLog, quoted

__all__ = ["Counters", "Drop", "QuietLog", "quoted"]
