"""One client's MQTT state, and the registry that keeps it between connections."""
