"""A packet as a line of JSON, or of text."""

from datetime import timedelta
from typing import Any

from hopweave.phy.data_rates import DATA_RATES
from hopweave.phy.frame import CodingRate
from hopweave.phy.header import Header
from hopweave.receiver.iq.recording import Recording
from hopweave.receiver.layout import layout_of
from hopweave.receiver.stream import Packet

HEADING = (
    f"{'time (s)':>9}  {'frequency (Hz)':>14}  {'SNR (dB)':>8}  {'data rate':<9}  hop id  payload"
)

_DATA_RATES = {
    (rate.coding_rate, rate.width_slots, rate.grid_step): name
    for name, rate in reversed(DATA_RATES.items())
}


def record(packet: Packet, recording: Recording) -> dict[str, Any]:
    header, hopping = Header.of(packet.word), layout_of(packet.word).hopping
    rate = CodingRate(int(header.coding_rate))
    width_slots, grid_step = int(header.width_slots), int(header.grid_step)
    started = recording.started
    return {
        "payload": packet.payload.hex(),
        "time_s": round(packet.first_s, 6),
        "time": started and (started + timedelta(seconds=packet.first_s)).isoformat(),
        "start_s": round(packet.start_s, 6),
        "frequency_hz": round((recording.centre_hz or 0) + packet.origin_hz, 1),
        "offset_hz": round(packet.origin_hz, 1),
        "drift_hz_s": round(packet.drift_hz_s, 1),
        "snr_db": round(packet.snr_db, 1),
        "data_rate": _DATA_RATES.get((rate, width_slots, grid_step)) if hopping else None,
        "payload_length": len(packet.payload),
        "coding_rate": rate.label,
        "grid_step": grid_step,
        "width_slots": width_slots,
        "hopping": hopping,
        "hop_id": int(header.hop_id),
        "header_count": packet.replicas,
        "file": recording.name,
    }


def as_text(fields: dict[str, Any]) -> str:
    payload = bytes.fromhex(fields["payload"])
    readable = payload.isascii() and payload.decode().isprintable()
    rate = fields["data_rate"] or f"{fields['coding_rate']}, {fields['width_slots']}"
    return (
        f"{fields['time_s']:9.3f}  {fields['frequency_hz']:14,.0f}  {fields['snr_db']:8.1f}  "
        f"{rate:<9}  {fields['hop_id']:6}  {fields['payload']}"
        + (f'  "{payload.decode()}"' if readable else "")
    )
