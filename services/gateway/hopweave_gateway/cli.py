"""`hopweave gateway`."""

import math
from functools import partial
from typing import Annotated

from hopweave.errors import HopweaveError
from hopweave.policy import KEEPALIVE_S, LOOKBACK_MS, TOLERANCE_MS, WINDOW_MS, Policy
from hopweave.service import options
from hopweave.service.options import flag
from hopweave.wire.topics import DEFAULT_PREFIX, Topics, parse_eui

_iq = partial(flag, panel="With --iq", metavar="NUMBER")


def gateway(
    eui: Annotated[list[str], flag("EUI", "The gateway's EUI. Repeat it to host several.")],
    radio: Annotated[str | None, flag("RADIO", "The radio feed.", metavar="HOST:PORT")] = None,
    iq: Annotated[
        str | None,
        flag(
            "IQ", "Samples, in place of a feed: rtl_tcp://HOST:PORT, a file or -.", metavar="SOURCE"
        ),
    ] = None,
    center_hz: Annotated[
        float | None, _iq("CENTER_HZ", "Where the radio is tuned.", show_default="868.1e6")
    ] = None,
    sample_rate: Annotated[
        float | None, _iq("SAMPLE_RATE", "Samples a second.", show_default="250000 for rtl_tcp")
    ] = None,
    sample_format: Annotated[
        str | None, _iq("FORMAT", "cf32, ci16, ci8 or cu8.", "--format", metavar="NAME")
    ] = None,
    channel_hz: Annotated[
        list[float] | None,
        _iq("CHANNEL_HZ", "A channel's centre. Repeatable.", show_default="the centre"),
    ] = None,
    gain_db: Annotated[
        float | None, _iq("GAIN_DB", "For rtl_tcp.", min=0, max=60, show_default="the server's")
    ] = None,
    sync_word: Annotated[
        str, _iq("SYNC_WORD", "RadioLib's default is 12AD101B.", metavar="HEX")
    ] = "2C0F7995",
    broker: options.Broker = options.DEFAULT_BROKER,
    prefix: options.Prefix = DEFAULT_PREFIX,
    policy: options.ForwardingPolicy = Policy.BROADCAST,
    soft: options.Soft = True,
    lookback_ms: options.LookbackMs = LOOKBACK_MS,
    window_ms: options.WindowMs = WINDOW_MS,
    tolerance_ms: options.ToleranceMs = TOLERANCE_MS,
    name: Annotated[str | None, flag("NAME", "In place of the radio's name.")] = None,
    latitude: Annotated[
        float | None, flag("LATITUDE", "In place of the radio's.", min=-90, max=90)
    ] = None,
    longitude: Annotated[float | None, flag("LONGITUDE", "Likewise.", min=-180, max=180)] = None,
    gnss: Annotated[
        bool, flag("GNSS", "GNSS keeps the radio's clock, so others are set by it.", "--gnss")
    ] = False,
    keepalive_s: Annotated[
        int, flag("KEEPALIVE_S", "How often an idle link is tested.", min=1, max=300)
    ] = KEEPALIVE_S,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    monitor: options.Monitor = None,
    json_logs: options.JsonLogs = False,
    connect_timeout_s: options.ConnectTimeoutS = options.CONNECT_TIMEOUT_S,
) -> None:
    """Run a gateway agent: report headers, follow orders and forward fragments.

    Example: hopweave gateway --eui 0016c001f0000001 --radio 127.0.0.1:7700

    Example: hopweave gateway --eui 0016c001f0000001 --iq rtl_tcp://127.0.0.1:1234
    """
    from hopweave.mqtt.broker import Broker
    from hopweave.phy.sync_word import LORAWAN_SYNC_WORD, parse_sync_word
    from hopweave.service.address import Address
    from hopweave.service.lifecycle import run_service
    from hopweave.v1.position_pb2 import Position
    from hopweave_gateway.agent import AgentSettings
    from hopweave_gateway.service import GatewayService, GatewaySettings

    euis = [parse_eui(text) for text in eui]
    if len(set(euis)) < len(euis):
        raise HopweaveError("an EUI is given twice")
    if (latitude is None) != (longitude is None):
        raise HopweaveError("give both --latitude and --longitude, or neither")
    if (radio is None) == (iq is None):
        raise HopweaveError("give either --radio or --iq")
    if iq and len(euis) > 1:
        raise HopweaveError("--iq is one radio: give it one --eui")
    if radio and parse_sync_word(sync_word) != LORAWAN_SYNC_WORD:
        raise HopweaveError("--sync-word needs --iq: a radio feed has found its headers already")
    if math.isnan(gain_db or 0):
        raise HopweaveError("--gain-db must be a number")
    settings = GatewaySettings(
        radio=None if radio is None else Address.parse(radio),
        broker=Broker.parse(broker, ca_file=ca_file, cert_file=cert_file, key_file=key_file),
        topics=Topics(prefix),
        agent=AgentSettings(
            policy=policy,
            soft=soft,
            lookback_ms=lookback_ms,
            window_ms=window_ms,
            tolerance_ms=tolerance_ms,
        ),
        name=name,
        position=None if latitude is None else Position(latitude=latitude, longitude=longitude),
        gnss=gnss,
        keepalive_s=keepalive_s,
        connect_timeout_s=connect_timeout_s,
    )
    if iq is None:
        run_service(GatewayService(euis, settings), monitor=monitor, json_logs=json_logs)
        return

    from hopweave.receiver.iq.description import Description
    from hopweave.receiver.iq.formats import SampleFormat
    from hopweave.service.logs import configure_logs
    from hopweave_gateway.iq.service import ReceivingGateway, tuned

    configure_logs(as_json=json_logs)
    stored = None if sample_format is None else SampleFormat.parse(sample_format)
    with tuned(
        iq,
        Description(stored, sample_rate, center_hz),
        channels_hz=channel_hz or [],
        sync_word=parse_sync_word(sync_word),
        gain_db=gain_db,
        connect_timeout_s=connect_timeout_s,
    ) as tuning:
        service = GatewayService(euis, settings, partial(ReceivingGateway, tuning=tuning))
        run_service(service, monitor=monitor, json_logs=json_logs)
