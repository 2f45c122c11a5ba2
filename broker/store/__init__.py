"""One node's disk."""
