"""The passwords and ACLs of `fusionbed compose --secure`, on real Mosquitto and against the real services.

Each forgery is also tried without the ACLs, where it must work: else it would prove nothing.
"""

import json
import socket
import subprocess
from contextlib import ExitStack, contextmanager

import pytest
from support.brokers import Outsider, Refused
from support.commands import fusionbed, script
from support.secure_brokers import stack_broker
from support.stacks import scenario_text

import fusionbed as api

ROOT = "fusionbed/lab/"
PER_SENSOR = [f"{kind}/{sensor}" for kind in ("grant", "refusal", "packet", "node") for sensor in ("a", "b")]
TOPICS = {"center", "estimate", "control", *PER_SENSOR}
WRITES = {
    "fusion-center": {"center", "estimate", "grant/a", "grant/b", "refusal/a", "refusal/b"},
    "node-a": {"packet/a", "node/a"},
    "node-b": {"packet/b", "node/b"},
    "dashboard": {"control"},
    "observer": set(),
}
READS = {
    "fusion-center": {"center", "control", "packet/a", "packet/b", "node/a", "node/b"},
    "node-a": {"center", "estimate", "grant/a", "refusal/a"},
    "node-b": {"center", "estimate", "grant/b", "refusal/b"},
    "dashboard": {"center", "estimate"},
    "observer": TOPICS,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The sensor a is emulated, and b is a device."""
    folder = tmp_path_factory.mktemp("secure")
    (folder / "lab.toml").write_text(scenario_text(["a"], external=["b"]))
    fusionbed("compose", "lab.toml", "--secure", cwd=folder)
    return folder


@contextmanager
def service(broker, user, name, scenario, *arguments):
    command = [script(name), scenario, "--broker", broker.url, "--run-id", "lab", *arguments]
    with subprocess.Popen(command, env=broker.environment(user)) as process:
        try:
            yield process
        finally:
            process.kill()


def send(client, topic, **fields):
    client.publish(ROOT + topic, json.dumps({"v": 1, **fields}))


def next_on(client, topic):
    while True:
        found, payload = client.receive()
        if found == ROOT + topic:
            return json.loads(payload)


def test_no_password_a_wrong_one_and_another_users_are_refused(folder):
    with stack_broker(folder) as broker:
        for user, password in [
            (None, None),
            ("node-a", None),
            ("node-a", "wrong"),
            ("fusion-center", broker.password("node-a")),
            ("stranger", broker.password("node-a")),
        ]:
            with (
                pytest.raises(Refused, match="Not authorized"),
                Outsider(broker.port, user=user, password=password),
            ):
                pass
        with broker.client("node-a") as admitted:
            assert admitted.client.is_connected()


def test_a_node_with_a_wrong_password_says_so_without_repeating_it(folder):
    with stack_broker(folder) as broker:
        environment = broker.environment("node-b") | {"FUSIONBED_USERNAME": "node-a"}
        command = [script("fusionbed-node"), folder / "lab.toml", "--id", "a", "--broker", broker.url]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "refused the user 'node-a'" in done.stderr
    assert broker.password("node-b") not in done.stdout + done.stderr


def test_each_topic_has_one_writer_and_only_its_readers(folder):
    with stack_broker(folder) as broker, ExitStack() as open_clients:
        clients = {user: open_clients.enter_context(broker.client(user, "#", "$SYS/#")) for user in WRITES}
        for user, client in clients.items():
            for topic in TOPICS:
                client.publish(ROOT + topic, user)
                client.publish(f"fusionbed/another-run/{topic}", user)
        clients["fusion-center"].publish(ROOT + "center", "the end")
        for reader, client in clients.items():
            heard = set(iter(client.receive, (ROOT + "center", b"the end")))
            assert heard == {
                (ROOT + topic, writer.encode())
                for writer, topics in WRITES.items()
                for topic in topics & READS[reader]
            }, reader


def test_a_node_cannot_declare_another_dead_with_its_will(folder):
    with stack_broker(folder) as broker, broker.client("observer", "#") as observer:
        for topic in ("node/b", "node/a"):
            with broker.client("node-a", will=(ROOT + topic, "offline")) as dying:
                dying.client.socket().shutdown(socket.SHUT_RDWR)
        assert observer.receive()[0] == ROOT + "node/a"


@pytest.mark.parametrize(("acl", "fused"), [(True, 2.0), (False, 1000.0)], ids=["acl", "no-acl"])
def test_a_forged_packet_is_not_fused(folder, tmp_path, acl, fused):
    (tmp_path / "b.toml").write_text(scenario_text([], external=["b"], extra="[network]\npatience_s = 100"))
    with (
        stack_broker(folder, acl=acl) as broker,
        broker.client("node-b", ROOT + "#") as device,
        broker.client("node-a") as forger,
        service(broker, "fusion-center", "fusionbed-fusion-center", tmp_path / "b.toml", "--steps", "1"),
    ):
        next_on(device, "center")
        send(device, "node/b", instance="device")
        answer = {
            "session": next_on(device, "grant/b")["session"],
            "instance": "device",
            "step": 0,
            "slot": 0,
        }
        send(forger, "packet/b", **answer, value=[1000.0])
        send(device, "packet/b", **answer, value=[2.0])
        assert next_on(device, "estimate")["estimate"] == pytest.approx([fused / 2])  # P0 = R, so K = 1/2


@pytest.mark.parametrize(("acl", "answered"), [(True, 0), (False, 7)], ids=["acl", "no-acl"])
def test_a_forged_grant_is_not_answered(folder, acl, answered):
    run = {"session": "s", "clock": "lockstep"}
    with (
        stack_broker(folder, acl=acl) as broker,
        broker.client("fusion-center", ROOT + "#") as center,
        broker.client("node-b") as forger,
        service(broker, "node-a", "fusionbed-node", folder / "lab.toml", "--id", "a"),
    ):
        next_on(center, "node/a")
        fingerprint = api.load(folder / "lab.toml").fingerprint()
        send(center, "center", **run, state="running", fingerprint=fingerprint, heartbeat_s=0.25)
        send(forger, "grant/a", **run, step=7, slot=0)
        send(center, "grant/a", **run, step=0, slot=0)
        assert next_on(center, "packet/a")["step"] == answered


def test_what_a_service_publishes_does_not_give_away_its_client_id(folder):
    """Mosquitto lets any user evict a client by connecting under its id."""
    with stack_broker(folder) as broker, broker.client("observer", "#") as observer:
        with (
            service(broker, "fusion-center", "fusionbed-fusion-center", folder / "lab.toml"),
            service(broker, "node-a", "fusionbed-node", folder / "lab.toml", "--id", "a"),
        ):
            tokens = next_on(observer, "center")["session"], next_on(observer, "node/a")["instance"]
        log = broker.log.read_text()
    assert "u'fusion-center'" in log
    assert "u'node-a'" in log
    assert not [token for token in tokens if token in log]
