"""The `weirmq` command. It reaches a running node only through the HTTP API. See docs/cli.md.

Every command pays for what these modules import, so anything slow is imported by the command that needs it.
"""

from broker.cli.app import main

__all__ = ["main"]
