"""paho-mqtt, and Mosquitto's command-line clients."""

import queue
import subprocess
import time

import paho.mqtt.client as paho
import pytest
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.support.client import numbers, unique
from tests.support.node import listener
from tests.support.waiting import PATIENCE

SETTINGS = listener("limited", zone={"publish_limit": "10,1s"}) | listener("six", "[::1]:0")


class Paho:
    def __init__(self, address, version):
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, unique(), protocol=version)
        self.answers, self.messages = queue.Queue(), queue.Queue()
        self.client.on_connect = lambda client, data, flags, reason, props: self.answers.put(reason)
        self.client.on_subscribe = lambda client, data, mid, reasons, props: self.answers.put(reasons[0])
        self.client.on_message = lambda client, data, message: self.messages.put(message)
        self.client.connect(*address)

    def __enter__(self):
        self.client.loop_start()
        assert self.answers.get(timeout=PATIENCE) == 0
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def subscribe(self, topic_filter, qos):
        self.client.subscribe(topic_filter, qos)
        assert self.answers.get(timeout=PATIENCE) == qos

    def receive(self):
        return self.messages.get(timeout=PATIENCE)


def test_paho_clients_exchange_messages_at_every_qos(tuned_node, any_version):
    root = unique()
    with Paho(tuned_node.address, any_version) as sender, Paho(tuned_node.address, any_version) as receiver:
        receiver.subscribe(f"{root}/+", 2)
        for qos in (0, 1, 2):
            sent = [sender.client.publish(f"{root}/{qos}", payload, qos) for payload in numbers(50)]
            got = [receiver.receive() for _ in sent]
            assert [(each.payload, each.qos) for each in got] == [(payload, qos) for payload in numbers(50)]
            sent[-1].wait_for_publish(PATIENCE)
            assert sent[-1].is_published()


def test_paho_carries_mqtt_5_properties_over_ipv6(tuned_node):
    topic, props = unique(), Properties(PacketTypes.PUBLISH)
    props.ResponseTopic, props.CorrelationData, props.UserProperty = "reply", b"7", ("unit", "°C")
    with Paho(tuned_node.address_of("six"), paho.MQTTv5) as client:
        client.subscribe(topic, 1)
        client.client.publish(topic, "21", 1, properties=props)
        assert client.receive().properties.json() == props.json()


def mosquitto(program, address, *arguments):
    return [f"mosquitto_{program}", "-h", address[0], "-p", str(address[1]), *arguments]


@pytest.mark.debian
@pytest.mark.parametrize(("version", "qos"), [("mqttv31", "0"), ("mqttv311", "1"), ("mqttv5", "2")])
def test_mosquitto_pub_reaches_mosquitto_sub(tuned_node, version, qos):
    topic = unique()
    common = ("-V", version, "-q", qos, "-t", topic)
    publish = mosquitto("pub", tuned_node.address, *common)
    subprocess.run([*publish, "-r", "-m", "retained"], check=True, timeout=PATIENCE)
    subscribe = mosquitto("sub", tuned_node.address, *common, "-C", "2", "-W", "20", "-F", "%q %p")
    with subprocess.Popen(subscribe, stdout=subprocess.PIPE, text=True) as subscriber:
        assert subscriber.stdout.readline() == f"{qos} retained\n"
        subprocess.run([*publish, "-m", "live"], check=True, timeout=PATIENCE)
        assert subscriber.stdout.read() == f"{qos} live\n"
    assert subscriber.returncode == 0


@pytest.mark.debian
@pytest.mark.parametrize("qos", ["0", "1"])
def test_a_flood_from_mosquitto_pub_is_held_to_the_limit_and_arrives_whole(tuned_node, qos):
    topic = unique()
    subscriber, started = tuned_node.connect().subscribe(topic), time.monotonic()
    command = mosquitto("pub", tuned_node.address_of("limited"), "-t", topic, "-q", qos, "-l")
    with subprocess.Popen(command, stdin=subprocess.PIPE) as publisher:
        publisher.stdin.write(b"".join(line + b"\n" for line in numbers(18)))
        publisher.stdin.close()
        try:
            for count, payload in enumerate(numbers(18), 1):
                message = subscriber.receive()
                assert message.payload == payload
                assert count <= 10 + 10 * (message.arrived - started)
            assert publisher.wait(PATIENCE) == 0
        finally:
            publisher.kill()
