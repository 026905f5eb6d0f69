"""`backhaul.bytes` against a relay in front of the broker that knows nothing of MQTT."""

import json
import socket
import socketserver
import threading
from contextlib import suppress

from tests.support.command import hopweave

SCENARIO = """
duration_s = 2
gateways = { count = 4, area_km2 = 4 }
traffic = { data_rate = "EU868/DR9", payload_bytes = 20, packets_per_s = 20 }
backhaul = { delay_ms = 10 }
faults = [{ kind = "kill", service = "controller", at_s = 1, for_s = 0 }]
"""


class CountingRelay(socketserver.ThreadingTCPServer):
    def __init__(self, broker_port):
        super().__init__(("127.0.0.1", 0), Relayed)
        self.broker_port, self.streams = broker_port, []


class Relayed(socketserver.BaseRequestHandler):
    def handle(self):
        up, down = bytearray(), bytearray()
        self.server.streams.append((up, down))
        with socket.create_connection(("127.0.0.1", self.server.broker_port)) as broker:
            returning = threading.Thread(target=copy, args=(broker, self.request, down))
            returning.start()
            copy(self.request, broker, up)
            returning.join()


def copy(source, sink, seen):
    with suppress(OSError):
        while data := source.recv(65536):
            seen += data
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


def test_backhaul_bytes_are_the_tcp_payload_of_the_gateways_connections(broker, tmp_path):
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    with CountingRelay(broker.port) as relay:
        threading.Thread(target=relay.serve_forever).start()
        try:
            url = f"mqtt://127.0.0.1:{relay.server_address[1]}"
            result = hopweave("run", "scenario.toml", "--out", "out", "--broker", url, cwd=tmp_path)
        finally:
            relay.shutdown()
    assert result.returncode == 0, result.stderr
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    backhaul = summary["backhaul"]
    assert summary["packets"]["delivered"] > 10
    assert summary["run"]["restarts"] == {"controller-0": 1}

    def counted(client):
        own = [(up, down) for up, down in relay.streams if client.encode() in up[:64]]
        return sum(len(up) for up, _ in own), sum(len(down) for _, down in own)

    assert abs(backhaul["bytes"] / sum(counted("gw-")) - 1) <= 0.02
    assert len(backhaul["by_gateway"]) == 4
    for eui, entry in backhaul["by_gateway"].items():
        for way, size in zip(("up", "down"), counted(f"gw-{eui}"), strict=True):
            assert abs(entry[way]["bytes"] / size - 1) <= 0.02
    assert sum(entry["bytes"] for entry in backhaul["by_kind"].values()) == backhaul["bytes"]
    assert backhaul["by_kind"]["other"]["bytes"] == 0
    if (ip := backhaul["ip"])["measured"]:
        headers = ip["bytes"] - sum(counted("gw-"))
        assert 39 * ip["segments"] < headers < 53 * ip["segments"]
