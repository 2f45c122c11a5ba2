"""A node started from an EMQX installation's file, and the keys that are there for its sake."""

import json

import pytest
import trustme

from tests.support.node import ANY_PORT, CHECKOUT, listener, weirmq
from tests.support.wire import V5, V311

SETTINGS = {
    **listener("named", zone={"use_username_as_clientid": "true"}),
    **listener("quiet", zone={"ignore_loop_deliver": "true"}),
    **listener("paced", zone={"server_keepalive": "1"}),
}


def test_an_installed_file_passes_the_check_and_starts_a_node_once_its_files_exist(tmp_path, start_node):
    file = tmp_path / "emqx.conf"
    file.write_text((CHECKOUT / "tests/support/emqx.conf").read_text().replace("{folder}", str(tmp_path)))
    checked = json.loads(weirmq("config", "check", "--json", "-c", file).stdout)
    assert checked["valid"] and sum("does not exist here" in each for each in checked["warnings"]) == 5

    (tmp_path / "acl.conf").write_text('{deny, all, subscribe, ["secret/#"]}.\n')
    refused = weirmq("start", "-c", file, "--set", "api.listener=127.0.0.1:0")
    assert refused.returncode and "cert.pem" in refused.stderr and "Traceback" not in refused.stderr
    assert (tmp_path / "state" / "node.lock").exists()

    for name in ("cert.pem", "key.pem"):
        (tmp_path / name).write_text("empty")
    assert "holds no certificate" in weirmq("config", "check", "-c", file).stderr

    certificate = trustme.CA().issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    certificate.private_key_pem.write_to_path(tmp_path / "key.pem")
    variables = {"EMQX_ZONE__EXTERNAL__MAX_AWAITING_REL": "7"}
    node = start_node({"listener.ws.external": ANY_PORT}, flags=["-c", file], env=variables)
    assert len(node.actors(kind="listener")) == 5
    client = node.connect()
    assert (client.connack.props["maximum_packet_size"], client.connack.props["receive_maximum"]) == (
        2**20,
        7,
    )
    assert client.try_subscribe(("secret/#", 0), ("open", 0)) == [0x87, 0]
    node.connect(listener="internal").subscribe("secret/#")
    assert node.log.count("have no effect here") == 1 and "not-for-the-log" not in node.log
    assert "no effect here" in node.cli("config", "set", "node.max_ports=1", check=False).stderr


def test_a_user_name_replaces_the_client_id(tuned_node, version):
    first = tuned_node.connect("one", version=version, listener="named", user="ann")
    tuned_node.connect("nameless", version=version, listener="named")
    tuned_node.connect("two", version=version, listener="named", user="ann")
    first.wait_closed()
    assert {"ann", "nameless"} <= {each["client_id"] for each in tuned_node.api("clients")}
    assert tuned_node.dial(version, listener="named").connect("ann", user="").reason in (2, 0x85)


@pytest.mark.parametrize(("version", "echoes"), [(V311, []), (V5, [b"own"])])
def test_ignore_loop_deliver_keeps_an_mqtt_3_clients_own_messages_from_it(tuned_node, version, echoes):
    client = tuned_node.connect(version=version, listener="quiet").subscribe("loop")
    client.publish("loop", "own", 1)
    tuned_node.connect().publish("loop", "other", 1)
    assert client.payloads(len(echoes) + 1) == [*echoes, b"other"]


def test_server_keepalive_is_told_and_enforced(tuned_node):
    client = tuned_node.connect(listener="paced", keepalive=600)
    assert client.connack.props["server_keepalive"] == 1
    assert client.wait_closed() == 0x8D
