import ssl
import subprocess

import pytest

from hopweave.errors import HopweaveError
from hopweave.mqtt.broker import Broker
from hopweave.mqtt.link import Link
from tests.mqtt.links import linked
from tests.support.requirements import require_program
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Made the way that mosquitto-tls(7) says to: no keyUsage, and the host as common name."""
    folder, program = tmp_path_factory.mktemp("keys"), require_program("openssl")

    def openssl(words):
        subprocess.run([program, *words.split()], cwd=folder, check=True, capture_output=True)

    request = "req -new -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
    for name in ("ca", "other"):
        files = f"-keyout {name}.key -out {name}.crt"
        openssl(f"{request} -x509 -days 2 -extensions v3_ca -subj /CN={name} {files}")
    for name in ("localhost", "client"):
        openssl(f"{request} -subj /CN={name} -keyout {name}.key -out {name}.csr")
        signer = "-CA ca.crt -CAkey ca.key -CAcreateserial"
        openssl(f"x509 -req -days 2 {signer} -in {name}.csr -out {name}.crt")
    return folder


@pytest.fixture
def port(mosquitto, keys):
    files = {"cafile": "ca.crt", "certfile": "localhost.crt", "keyfile": "localhost.key"}
    lines = [f"{option} {keys / name}" for option, name in files.items()]
    return mosquitto(*lines, "require_certificate true").port


@pytest.fixture(autouse=True)
def as_strict_as_python_3_13(monkeypatch):
    create = ssl.create_default_context

    def strict(**options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)


def broker_at(port, keys, *, host="localhost", ca="ca", client="client"):
    own = (
        {"cert_file": keys / f"{client}.crt", "key_file": keys / f"{client}.key"} if client else {}
    )
    return Broker.parse(f"mqtts://{host}:{port}", ca_file=keys / f"{ca}.crt", **own)


async def test_a_ca_from_mosquittos_manual_is_trusted_and_carries_a_flood(port, keys):
    sent = [("t", bytes([n % 256]) * (200_000 if n % 25 == 0 else n)) for n in range(1000)]
    async with linked(broker_at(port, keys), filters=["t"], subscribe_qos=0) as link:
        for message in sent:
            link.publish(*message, qos=0)
        await eventually(lambda: len(link.heard) == len(sent))
    assert link.heard == sent


async def test_strict_checking_would_reject_that_ca(port, keys):
    broker = broker_at(port, keys)
    broker.tls.verify_flags |= ssl.VERIFY_X509_STRICT
    with pytest.raises(HopweaveError, match="not trusted"):
        await Link(broker, "client", connect_timeout_s=3600).run()


@pytest.mark.parametrize(
    ("wrong", "advice"),
    [
        ({"ca": "other"}, "--ca-file"),
        ({"host": "127.0.0.1"}, "subjectAltName"),
        ({"client": None}, "--cert-file"),
        ({"client": "other"}, "--cert-file"),
    ],
)
async def test_a_wrong_certificate_stops_the_link_with_advice(port, keys, wrong, advice):
    with pytest.raises(HopweaveError, match=advice):
        await Link(broker_at(port, keys, **wrong), "client", connect_timeout_s=20).run()
