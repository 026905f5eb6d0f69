"""A run's files for other people's tools: a network server's registry, and Wireshark."""

from collections.abc import Sequence
from pathlib import Path

from hopweave.v1.uplink_pb2 import Uplink
from hopweave_lab.network.run.exports.registry import write_registry
from hopweave_lab.network.run.exports.wireshark import write_key_table, write_pcap
from hopweave_sim.simulation import Simulation


def write_exports(out: Path, simulation: Simulation, uplinks: Sequence[Uplink]) -> None:
    write_registry(out, simulation.devices, simulation.gateways)
    write_pcap(out / "uplinks.pcap", uplinks)
    write_key_table(out / "wireshark", simulation.devices, uplinks)
