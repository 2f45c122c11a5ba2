"""The names of the keyed tables. docs/store.md gives their rows."""

SESSIONS = "sessions"
SUBSCRIPTIONS = "subscriptions"
AWAITING = "awaiting"
REPLAYS = "replays"
RETAINED = "retained"
WILLS = "wills"
CHOSEN = "settings"
