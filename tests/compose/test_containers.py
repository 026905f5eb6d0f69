"""One lab serves all these tests. The first is timed by the traffic, so it comes first."""

import json
import re
import ssl
import time
import urllib.request
from contextlib import contextmanager
from queue import Queue

import pytest
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.network import TOPICS
from tests.support.waiting import wait_until

pytestmark = pytest.mark.docker

OUTAGE_S = 3


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_the_lab_loses_nothing_to_a_cut_and_to_crashes(lab):
    (backhaul,) = (
        name
        for name in lab.containers()["gateway-1"]["NetworkSettings"]["Networks"]
        if name.endswith("backhaul")
    )

    def suffer(*killed):
        lab.docker(f"network disconnect {backhaul}", "gateway-1")
        if killed:
            lab.docker("kill", *killed)
        time.sleep(OUTAGE_S)  # The length of the fault, not a wait.
        if killed:
            lab.docker("start", *killed)
        lab.docker(f"network connect {backhaul}", "gateway-1")

    wait_until(lambda: lab.uplinks_so_far() >= 10, 120)
    suffer()
    wait_until(lambda: lab.uplinks_so_far() >= 100)
    suffer("controller-0", "redis", "broker")
    before_the_end = lab.uplinks_so_far()
    assert lab.docker("wait", "scorer").strip() == "0"

    assert "Pooled: delivered" in lab.make("lab-results")
    results = lab.folder / "results"
    summary = json.loads((results / "summary.json").read_text())
    packets = summary["packets"]
    assert summary["run"]["finished"] and before_the_end < packets["decodable"]
    assert packets["wrong"] == packets["duplicated_with_new_id"] == 0
    assert packets["delivered"] > summary["baselines"]["any_gateway"]
    assert {uplink["payload"] for uplink in lines(results / "uplinks.jsonl")} == {
        packet["payload"] for packet in lines(results / "sent.jsonl") if packet["decodable"]
    }


def test_each_container_is_healthy_unprivileged_and_published_on_loopback_only(lab):
    def unhealthy():
        states = {name: c["State"]["Health"]["Status"] for name, c in lab.containers().items()}
        return {name for name, state in states.items() if state != "healthy"} - {"scorer"}

    wait_until(lambda: not unhealthy())
    containers = lab.containers()
    assert sum(name.startswith("gateway") for name in containers) == 4
    assert sum(name.startswith("controller") for name in containers) == 2
    assert {container["Config"]["User"] for container in containers.values()} == {"10001"}
    bindings = [c["HostConfig"]["PortBindings"] or {} for c in containers.values()]
    assert [b["HostIp"] for ports in bindings for (b,) in ports.values()] == ["127.0.0.1"] * 3
    with urllib.request.urlopen(f"http://127.0.0.1:{lab.ports['dashboard']}/") as page:
        assert "packets delivered" in page.read().decode()


def test_a_gateway_cannot_reach_redis_and_has_none_of_the_labs_libraries(lab):
    (network,) = lab.containers()["redis"]["NetworkSettings"]["Networks"].values()
    probe = (
        "import importlib.util, socket; s = socket.socket(); s.settimeout(1); "
        f"print(s.connect_ex(('{network['IPAddress']}', 6379)) == 0, "
        "[m for m in ('redis', 'scipy', 'matplotlib') if importlib.util.find_spec(m)])"
    )
    said = {
        service: lab.docker("exec", service, then=("python", "-c", probe)).strip()
        for service in ("gateway-0", "controller-1")
    }
    assert said == {"gateway-0": "False []", "controller-1": "True ['redis', 'scipy']"}


def test_the_images_come_with_their_kernels_compiled(lab):
    for service in ("gateway-0", "controller-1", "device-sim"):
        assert ".nbc" not in lab.docker("diff", service)
        assert ".nbc" in lab.docker("exec", service, then=("ls", "-R", "/opt/hopweave/kernels"))


def test_redis_wants_its_password_and_no_secret_is_logged(lab):
    ping = "unset REDISCLI_AUTH; redis-cli --tls --cacert /credentials/ca.crt ping"
    assert "NOAUTH" in lab.docker("exec", "redis", then=("sh", "-c", ping))
    shown = "".join(lab.docker("logs", service) for service in lab.containers())
    shown += (lab.folder / "compose.yaml").read_text()
    secrets = [path.read_text() for path in lab.credentials.glob("*.password")]
    assert "cannot use Redis" in shown and len(secrets) == 3
    assert not any(secret in shown for secret in secrets)


@contextmanager
def client_of(lab, port, *, eui=None, login=None, protocol=paho.MQTTv5):
    """Yields the client, and a function that waits for the broker's next verdict."""
    context, verdicts = ssl.create_default_context(cafile=lab.credentials / "ca.crt"), Queue()
    client = paho.Client(CallbackAPIVersion.VERSION2, "test", protocol=protocol)
    if eui:
        context.load_cert_chain(
            lab.credentials / eui / "tls.crt", lab.credentials / eui / "tls.key"
        )
    if login:
        client.username_pw_set(*login)
    client.tls_set_context(context)
    client.on_connect = client.on_publish = lambda _c, _u, _x, reason, _p: verdicts.put(reason)
    client.on_subscribe = lambda _c, _u, _m, reasons, _p: verdicts.put(reasons[0])
    client.on_disconnect = lambda *_: verdicts.put(None)
    client.connect("127.0.0.1", lab.ports[port])
    client.loop_start()

    def allowed(_request=None):
        verdict = verdicts.get(timeout=30)
        return verdict is not None and not verdict.is_failure

    try:
        yield client, allowed
    finally:
        client.disconnect()
        client.loop_stop()


def gateway_euis(lab):
    return sorted(p.name for p in lab.credentials.iterdir() if re.fullmatch("[0-9a-f]{16}", p.name))


def test_only_known_clients_get_in(lab):
    def gets_in(port, **identity):
        try:
            with client_of(lab, port, **identity) as (_, allowed):
                return allowed()
        except OSError:
            return False

    password = (lab.credentials / "application.password").read_text()
    assert gets_in("broker", login=("application", password))
    assert not gets_in("broker")
    assert not gets_in("gateway")
    assert not gets_in("broker", login=("controller", password))
    assert not gets_in("broker", login=(gateway_euis(lab)[0], ""))


def test_a_gateway_speaks_only_as_itself(lab):
    own, other, *_ = gateway_euis(lab)
    lab.docker("stop", *(name for name in lab.containers() if name.startswith("gateway")))
    assert {c["State"]["ExitCode"] for c in lab.containers().values()} == {0}
    with client_of(lab, "gateway", eui=own) as (client, allowed):
        assert allowed()
        assert allowed(client.publish(TOPICS.up(own), b"", 1))
        for topic in (TOPICS.up(other), TOPICS.status(other), TOPICS.orders, TOPICS.uplinks):
            assert not allowed(client.publish(topic, b"", 1)), topic
        assert allowed(client.subscribe(TOPICS.orders))
        for topic in (TOPICS.uplinks, TOPICS.down(other), f"$share/hopweave/{TOPICS.up('+')}"):
            assert not allowed(client.subscribe(topic)), topic

    # MQTT 3.1 has no way to refuse a subscription aloud, so listen for what it lets through.
    with client_of(lab, "gateway", eui=own, protocol=paho.MQTTv31) as (client, allowed):
        overheard = []
        client.on_message = lambda _c, _u, message: overheard.append(message.topic)
        assert allowed()
        allowed(client.subscribe(TOPICS.up("+")))
        assert allowed(client.publish(TOPICS.up(own), b"", 1))
        assert allowed(client.subscribe(TOPICS.down(own)))
        assert not overheard
