"""Recordings of the same packets at several radios, through the real receiver."""

from dataclasses import replace
from typing import Any

import numpy as np

from hopweave.arrays import Array
from hopweave.phy.data_rates import data_rate
from hopweave.phy.frame import fragment_count
from hopweave.phy.sync_word import LORAWAN_SYNC_WORD
from hopweave.pooling.recordings import Listener, Pool
from hopweave.receiver.stream import Receiver
from hopweave_lab.scoring.soft_collector import Scene, packet_found
from hopweave_lab.studies.reception.air import Air, Traffic, amplitude, make_air

PAYLOAD_BYTES = 30
STRONG_EVERY = 7

_STRONG_DB = 12
_SAMPLE_RATE = 166_666.0
_PACKETS_PER_S = 1.5
_MODEL_PACKETS = 1000


def make_airs(radios: int, packets: int, snr_db: float, seed: int, *, faded: bool) -> list[Air]:
    """DR8. The radios start up to a second apart, and their oscillators are up to 2 ppm off."""
    duration_s = max(packets / _PACKETS_PER_S, 5)
    traffic = Traffic("DR8", packets, (0, 0), duration_s, _SAMPLE_RATE, PAYLOAD_BYTES)
    sent, rng, airs = make_air(traffic, seed), np.random.default_rng([seed, 2]), []
    for radio in range(radios):
        late_s, fast = rng.uniform(0, 1), rng.uniform(-2e-6, 2e-6)
        heard = []
        for number, bursts in enumerate(sent.bursts):
            is_strong = number % STRONG_EVERY == 0
            level = amplitude(_STRONG_DB if is_strong else snr_db, _SAMPLE_RATE)
            gains = level * np.exp(2j * np.pi * rng.random(len(bursts)))
            if faded and not is_strong:
                gains *= np.sqrt(rng.standard_exponential(len(bursts)))
            heard.append(
                [
                    burst._replace(
                        gain=gain,
                        start_s=(burst.start_s + late_s) * (1 + fast),
                        frequency_hz=burst.frequency_hz - fast * traffic.carrier_hz,
                    )
                    for burst, gain in zip(bursts, gains, strict=True)
                ]
            )
        airs.append(
            replace(sent, bursts=heard, duration_s=duration_s + 1.2, seed=64 * seed + radio)
        )
    return airs


def pool_airs(airs: list[Air]) -> dict[str, int]:
    """How many of the weak packets there were, and how many were found alone and pooled."""
    listeners = [Listener(air.sample_rate, air.blocks) for air in airs]
    for listener in listeners:
        receiver = Receiver(listener.sample_rate, step_s=1)
        for block in listener.replay():
            listener.note(receiver.push(block))
        listener.note(receiver.finish())
    found = [pooled.packet.payload for pooled in Pool(listeners, LORAWAN_SYNC_WORD).packets()]
    alone = {packet.payload for listener in listeners for packet in listener.findings.packets}
    sent = airs[0].payloads
    weak = set(sent) - set(sent[::STRONG_EVERY])
    return {
        "weak": len(weak),
        "alone": len(weak & alone),
        "pooled": len(weak & set(found)),
        "wrong": len(set(found) - set(sent)),
        "repeated": len(found) - len(set(found)),
    }


def modelled_success(radios: int, snr_db: float, packets: int, seed: int, *, faded: bool) -> float:
    rng, rate = np.random.default_rng(seed), data_rate("DR8")
    shape = packets, radios, rate.replicas + int(fragment_count(PAYLOAD_BYTES, rate.coding_rate))
    gains: Array = rng.standard_exponential(shape) if faded else np.ones(shape)
    scene = Scene.draw(rng, rate, PAYLOAD_BYTES, gains * 10 ** (snr_db / 10))
    return float(packet_found(scene, quantised=radios > 1).mean())


def compare_model(packets: int, seed: int) -> list[dict[str, Any]]:
    """Success at some levels, by the real receiver and by the simulator's model of it."""
    rows = []
    for radios, faded, levels_db in (
        (1, False, (-3, -2, -1)),
        (1, True, (-2, 0, 2)),
        (4, False, (-5, -4, -3)),
        (4, True, (-7, -5.5, -4)),
    ):
        real, model = [], []
        for snr_db in levels_db:
            counts = pool_airs(make_airs(radios, packets, snr_db, seed, faded=faded))
            real.append(counts["pooled"] / counts["weak"])
            model.append(modelled_success(radios, snr_db, _MODEL_PACKETS, seed, faded=faded))
        halves_db = [float(np.interp(0.5, success, levels_db)) for success in (real, model)]
        rows.append(
            {"radios": radios, "faded": faded, "snr_db": levels_db, "real": real, "model": model}
            | {"real_half_db": halves_db[0], "model_half_db": halves_db[1]}
        )
    return rows
