"""The I/O around a receiving agent: samples in, and the usual MQTT link."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from prometheus_client import Counter, Gauge

from hopweave.arrays import Array
from hopweave.errors import HopweaveError
from hopweave.policy import SHORT_LOOKBACK_MS
from hopweave.receiver import warm_up
from hopweave.receiver.channeliser import Channels
from hopweave.receiver.iq import rtl_tcp
from hopweave.receiver.iq.description import Description
from hopweave.receiver.iq.formats import CU8
from hopweave.receiver.iq.recording import open_recording
from hopweave.receiver.stream import BYTES_PER_SAMPLE, LOOKBACK_S, Receiver
from hopweave.service.address import Address
from hopweave.service.lifecycle import now_us, steady_us
from hopweave_gateway.iq.agent import ReceivingAgent
from hopweave_gateway.iq.radio import Radio
from hopweave_gateway.iq.sources import RecordingSource, RtlTcpSource, Source
from hopweave_gateway.iq.timebase import Timebase
from hopweave_gateway.service import Gateway, GatewaySettings

DEFAULT_CENTRE_HZ, DEFAULT_SAMPLE_RATE = 868.1e6, 250e3

_STEP_S, _POLL_S = 0.25, 0.02
_LOOKBACK_BYTES = 180e6
_LINGER_S = 4
"""After the last sample, for the orders that are still to come."""
_LOWEST_HZ, _HIGHEST_HZ = 1e6, 4e9

_log = logging.getLogger(__name__)
_samples = Counter("hopweave_gateway_samples", "IQ samples received.")
_behind_s = Gauge("hopweave_gateway_receiver_lag_seconds", "How old the last sample used was.")


@dataclass(frozen=True, kw_only=True)
class Tuning:
    source: Source
    centre_hz: float
    channels_hz: list[int]
    sync_word: int


@contextmanager
def tuned(
    name: str,
    given: Description,
    *,
    channels_hz: list[float],
    sync_word: int,
    gain_db: float | None,
    connect_timeout_s: float,
) -> Iterator[Tuning]:
    """Open `--iq`. Without channels, the radio is taken to be tuned to the only one."""

    def tuning(make: Callable[[float], Source], rate: float, centre_hz: float | None) -> Tuning:
        Channels.for_rate(rate)
        if not centre_hz:
            _log.info("with no --center-hz, the centre is %.1f MHz", DEFAULT_CENTRE_HZ / 1e6)
        centre_hz = centre_hz or DEFAULT_CENTRE_HZ
        if not max(_LOWEST_HZ, rate) < centre_hz < _HIGHEST_HZ:
            raise HopweaveError(f"--center-hz is in hertz, such as 868.1e6, not {centre_hz:g}")
        for channel_hz in channels_hz:
            if not abs(channel_hz - centre_hz) < rate / 2:
                raise HopweaveError(f"--channel-hz {channel_hz:.0f} is outside the sampled band")
        wanted = [round(hz) for hz in channels_hz or [centre_hz]]
        source = make(centre_hz)
        return Tuning(source=source, centre_hz=centre_hz, channels_hz=wanted, sync_word=sync_word)

    # Before the source is opened, since a pipe may then have to wait.
    warm_up.compile_kernels()
    if name.startswith(rtl_tcp.SCHEME):
        if given.format not in (None, CU8):
            raise HopweaveError("rtl_tcp always sends cu8: leave out --format")
        address = Address.parse(name.removeprefix(rtl_tcp.SCHEME).rstrip("/"))
        rate = DEFAULT_SAMPLE_RATE if given.sample_rate is None else given.sample_rate
        yield tuning(
            lambda centre_hz: RtlTcpSource(
                address,
                sample_rate=rate,
                centre_hz=centre_hz,
                gain_db=gain_db,
                connect_timeout_s=connect_timeout_s,
            ),
            rate,
            given.centre_hz,
        )
    elif "://" in name:
        raise HopweaveError(f"--iq takes rtl_tcp://HOST:PORT, a file or -, not {name!r}")
    else:
        with open_recording(name, given) as recording:
            yield tuning(
                lambda _: RecordingSource(recording), recording.sample_rate, recording.centre_hz
            )


class ReceivingGateway(Gateway):
    """The receiver runs in the event loop, a quarter of a second of air at a time."""

    agent: ReceivingAgent

    def __init__(self, eui: int, settings: GatewaySettings, tuning: Tuning) -> None:
        self._source, rate = tuning.source, tuning.source.sample_rate
        affordable_s = max(_LOOKBACK_BYTES / BYTES_PER_SAMPLE / rate, LOOKBACK_S)
        lookback_s = min(affordable_s, SHORT_LOOKBACK_MS / 1000)
        self._timebase = Timebase(rate)
        radio = Radio(
            Receiver(rate, sync_word=tuning.sync_word, step_s=_STEP_S, lookback_s=lookback_s),
            self._timebase,
            centre_hz=tuning.centre_hz,
            channels_hz=tuning.channels_hz,
            tolerance_us=round(settings.agent.tolerance_ms * 1000),
        )
        super().__init__(eui, settings, ReceivingAgent(settings.agent, radio))
        self._status.lookback_ms = min(self._status.lookback_ms, round(lookback_s * 1000))

    @property
    def hears(self) -> bool:
        return self._source.connected and self._timebase.is_set

    async def _listen(self, stop: asyncio.Event) -> None:
        self._source.start()
        try:
            while True:
                if block := self._source.take():
                    _samples.inc(len(block.samples))
                    _behind_s.set((now_us() - block.arrived_us) / 1e6)
                    for samples in self._timebase.add(block):
                        self._receive(samples)
                else:
                    self.agent.serve(steady_us())
                    self._schedule()
                await asyncio.sleep(0 if block else _POLL_S)
        except EOFError:
            _log.info("the samples have ended")
            await self._linger()
            stop.set()
        finally:
            self._source.stop()

    async def _linger(self) -> None:
        for samples in self._timebase.flush():
            self._receive(samples)
        if not self._timebase.is_set:
            raise HopweaveError("there were no samples")
        self._receive(None)
        silence = np.zeros(round(_STEP_S * self._source.sample_rate), np.complex64)
        await self.link.up.wait()
        for _ in range(round(_LINGER_S / _STEP_S)):
            await asyncio.sleep(_STEP_S)
            self._receive(silence)

    def _receive(self, samples: Array | None) -> None:
        self.agent.receive_samples(samples, steady_us())
        self._schedule()
