"""What can lie between a socket and MQTT: a PROXY header, TLS, WebSocket. None has a socket or a clock."""
