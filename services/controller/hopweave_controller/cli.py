"""`hopweave controller`."""

from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

from hopweave.policy import HEADERS_PER_S, HOLD_MS, TOLERANCE_MS, WINDOW_MS, Policy
from hopweave.service import options
from hopweave.service.options import flag
from hopweave.wire.topics import DEFAULT_PREFIX, Topics


class TwoThirds(StrEnum):
    CHIRPSTACK = "4/6"
    THINGS_STACK = "2/3"


_output = partial(flag, panel="Network servers")


def controller(
    broker: options.Broker = options.DEFAULT_BROKER,
    redis: options.Redis = options.DEFAULT_REDIS,
    prefix: options.Prefix = DEFAULT_PREFIX,
    namespace: Annotated[
        str | None, flag("NAMESPACE", "What Redis keys start with.", show_default="the prefix")
    ] = None,
    policy: options.ForwardingPolicy = Policy.BROADCAST,
    soft: options.Soft = True,
    window_ms: options.WindowMs = WINDOW_MS,
    tolerance_ms: options.ToleranceMs = TOLERANCE_MS,
    hold_ms: Annotated[
        int,
        flag("HOLD_MS", "How long after its end a packet waits for fragments.", min=0, max=600_000),
    ] = HOLD_MS,
    headers_per_s: Annotated[
        int, flag("HEADERS_PER_S", "The most headers from one gateway.", min=1)
    ] = HEADERS_PER_S,
    chirpstack: Annotated[
        str | None,
        _output(
            "CHIRPSTACK", "Publish to this ChirpStack region, such as eu868.", metavar="PREFIX"
        ),
    ] = None,
    chirpstack_broker: Annotated[
        str | None, _output("CHIRPSTACK_BROKER", "Its broker, if not --broker.", metavar="URL")
    ] = None,
    chirpstack_ca_file: Annotated[
        Path | None, _output("CHIRPSTACK_CA_FILE", "Trust this CA for that broker.")
    ] = None,
    chirpstack_cert_file: Annotated[
        Path | None, _output("CHIRPSTACK_CERT_FILE", "A client certificate for it.")
    ] = None,
    chirpstack_key_file: Annotated[
        Path | None, _output("CHIRPSTACK_KEY_FILE", "That certificate's key.")
    ] = None,
    semtech_udp: Annotated[
        str | None, _output("SEMTECH_UDP", "Send Semtech UDP datagrams here.", metavar="HOST:PORT")
    ] = None,
    semtech_codr: Annotated[
        TwoThirds, _output("SEMTECH_CODR", "How rate 2/3 is spelt. Both servers take 4/6.")
    ] = TwoThirds.CHIRPSTACK,
    stats_interval_s: Annotated[
        float, _output("STATS_INTERVAL_S", "Send gateways' statistics this often. 0 sends none.")
    ] = 30,
    catch_up_speed: Annotated[
        float,
        _output(
            "CATCH_UP_SPEED", "Send a server's backlog this many times faster than it built up."
        ),
    ] = 5,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    monitor: options.Monitor = None,
    json_logs: options.JsonLogs = False,
    connect_timeout_s: options.ConnectTimeoutS = options.CONNECT_TIMEOUT_S,
) -> None:
    """Run a controller: merge headers, send orders, pool fragments and publish uplinks.

    Example: hopweave controller --broker mqtt://127.0.0.1:1883 --redis redis://127.0.0.1:6379
    """
    from hopweave.mqtt.broker import Broker
    from hopweave.service.lifecycle import run_service
    from hopweave_controller.outputs.settings import OutputSettings
    from hopweave_controller.service import ControllerService, ControllerSettings
    from hopweave_controller.storage.server import RedisServer
    from hopweave_controller.timing import Timing

    settings = ControllerSettings(
        broker=Broker.parse(broker, ca_file=ca_file, cert_file=cert_file, key_file=key_file),
        redis=RedisServer(redis),
        topics=Topics(prefix),
        namespace=namespace or prefix,
        timing=Timing(tolerance_ms=tolerance_ms, hold_ms=hold_ms),
        policy=policy,
        soft=soft,
        window_ms=window_ms,
        headers_per_s=headers_per_s,
        connect_timeout_s=connect_timeout_s,
    )
    outputs = OutputSettings(
        chirpstack=chirpstack,
        chirpstack_broker=chirpstack_broker,
        chirpstack_ca_file=chirpstack_ca_file,
        chirpstack_cert_file=chirpstack_cert_file,
        chirpstack_key_file=chirpstack_key_file,
        semtech_udp=semtech_udp,
        semtech_codr=semtech_codr.value,
        stats_interval_s=stats_interval_s,
        catch_up_speed=catch_up_speed,
    ).outputs(settings.broker)
    run_service(ControllerService(settings, outputs), monitor=monitor, json_logs=json_logs)
