"""`hopweave gateway`."""

from typing import Annotated

from hopweave.errors import HopweaveError
from hopweave.policy import KEEPALIVE_S, LOOKBACK_MS, TOLERANCE_MS, WINDOW_MS, Policy
from hopweave.service import options
from hopweave.service.options import flag
from hopweave.wire.topics import DEFAULT_PREFIX, Topics, parse_eui


def gateway(
    eui: Annotated[list[str], flag("EUI", "The gateway's EUI. Repeat it to host several.")],
    radio: Annotated[str, flag("RADIO", "The radio feed.", metavar="HOST:PORT")],
    broker: options.Broker = options.DEFAULT_BROKER,
    prefix: options.Prefix = DEFAULT_PREFIX,
    policy: options.ForwardingPolicy = Policy.BROADCAST,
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
    """
    from hopweave.mqtt.broker import Broker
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
    settings = GatewaySettings(
        radio=Address.parse(radio),
        broker=Broker.parse(broker, ca_file=ca_file, cert_file=cert_file, key_file=key_file),
        topics=Topics(prefix),
        agent=AgentSettings(
            policy=policy, lookback_ms=lookback_ms, window_ms=window_ms, tolerance_ms=tolerance_ms
        ),
        name=name,
        position=None if latitude is None else Position(latitude=latitude, longitude=longitude),
        gnss=gnss,
        keepalive_s=keepalive_s,
        connect_timeout_s=connect_timeout_s,
    )
    run_service(GatewayService(euis, settings), monitor=monitor, json_logs=json_logs)
