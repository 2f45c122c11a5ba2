"""WeirMQ: an MQTT broker of supervised actors."""
