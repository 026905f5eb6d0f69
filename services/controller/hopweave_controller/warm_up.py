"""Call every kernel once, so that none is compiled or loaded in mid-traffic."""

import numpy as np

from hopweave.phy import reconstruction
from hopweave.phy.header import header_words
from hopweave.pooling import decoding
from hopweave.pooling.corrections import Corrections
from hopweave.wire.forwarding import Fragments, Headers, Packets
from hopweave_controller import copies, intake, uplinks
from hopweave_controller.batch import Reported
from hopweave_controller.collector import decide
from hopweave_controller.index import PacketIndex
from hopweave_controller.packet import Packet
from hopweave_controller.placement import place_headers
from hopweave_controller.timing import Timing


def compile_kernels(*, soft: bool = True) -> None:
    reconstruction.compile_kernels()
    intake.compile_kernels()
    one, gateways = np.ones(1, np.int64), np.ones(1, np.uint64)
    place_headers(PacketIndex(0), Headers.empty(), gateways[:0], Corrections.empty(), 0)
    copies.offer(Fragments.empty(), gateways[:0])
    word = header_words(payload_bytes=one, coding_rate=3, width_slots=280, grid_step=8, hop_id=0)
    packet = Packet(1, 1, int(word[0]), 1, 1, 1, 0, 0, b"", b"")
    pool = copies.Pool.of([packet])
    decide(pool, 0, Timing())
    uplinks.pooled_uplinks(pool, {0: b"1"}, [0], 0)
    whole = Packets(Headers(one, word, one, one, one, one), [b"1"], [b""])
    uplinks.gateway_uplinks(Reported(whole, gateways), [packet], one, 0)
    if soft:
        decoding.compile_kernels()
