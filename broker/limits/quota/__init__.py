"""Quotas, as Kafka has them: allowances that all the connections of a group share. See docs/quotas.md."""
