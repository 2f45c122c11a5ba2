"""A broker inside a program: it checks passwords, answers requests, and reads its own messages.

The device is played by paho-mqtt: pip install paho-mqtt
"""

import hmac

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from broker import ClientInfo, Message, Node

PASSWORDS = {"kitchen": b"open sesame"}


def authenticate(client: ClientInfo, password: bytes | None) -> bool:
    expected = PASSWORDS.get(client.username or "")
    return expected is not None and hmac.compare_digest(expected, password or b"")


def authorize(client: ClientInfo, action: str, topic: str) -> bool:
    return topic == f"celsius/{client.verified_name}"


def convert(client: ClientInfo, message: Message) -> None:
    node.publish(f"fahrenheit/{client.verified_name}", f"{float(message.payload) * 1.8 + 32:.1f}")


node = Node(authenticate=authenticate, authorize=authorize, on_publish=convert)

with node, node.subscribe("fahrenheit/+") as readings:
    device = Client(CallbackAPIVersion.VERSION2)
    device.username_pw_set("kitchen", "open sesame")
    device.connect(node.host, node.port)
    device.publish("celsius/kitchen", "21.5")
    reading = readings.get(timeout=10)
    print(reading.topic, reading.payload.decode())
