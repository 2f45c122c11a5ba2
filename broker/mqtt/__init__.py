"""MQTT 3.1, 3.1.1 and 5.0 as values and bytes. Nothing here has a socket or a clock."""
