"""A publisher that heeds `throttle-time-ms`, so that its messages wait in the program and not in a socket.

pip install paho-mqtt
weirmq quota set --client polite producer_byte_rate=10KB
python examples/polite_publisher.py --count 200
"""

import argparse
import queue
import sys
import time

from paho.mqtt.client import Client, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

PATIENCE = 60.0


def throttle_time(properties: Properties) -> float:
    """The seconds for which the broker will take no more from this connection."""
    told = dict(getattr(properties, "UserProperty", ()))
    return int(told.get("throttle-time-ms", 0)) / 1000


def main() -> None:
    parser = argparse.ArgumentParser(description="Publish at the pace that a quota allows.")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=1883)
    parser.add_argument("--id", default="polite")
    parser.add_argument("--topic", default="readings")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--size", type=int, default=1000, help="bytes of each payload")
    options = parser.parse_args()

    answers: queue.Queue[tuple[ReasonCode, Properties]] = queue.Queue()
    client = Client(CallbackAPIVersion.VERSION2, options.id, protocol=MQTTv5)
    client.on_connect = client.on_publish = lambda *told: answers.put(told[-2:])

    def next_answer() -> Properties:
        reason, properties = answers.get(timeout=PATIENCE)
        if reason.is_failure:
            sys.exit(f"refused: {reason}")
        return properties

    client.connect(options.host, options.port)
    client.loop_start()
    next_answer()
    waited = 0.0
    for _ in range(options.count):
        client.publish(options.topic, bytes(options.size), qos=1)
        if delay := throttle_time(next_answer()):
            time.sleep(delay)
            waited += delay
    client.disconnect()
    client.loop_stop()
    print(f"published {options.count} messages, and waited {waited:.2f} s as asked")


if __name__ == "__main__":
    main()
