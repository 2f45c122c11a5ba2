"""Token buckets, and the actors that own them. See docs/limits.md."""
