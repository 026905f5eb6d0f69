"""`hopweave dashboard`."""

from pathlib import Path
from typing import Annotated

import typer

from hopweave.service import options
from hopweave.service.options import flag
from hopweave.wire.topics import DEFAULT_PREFIX, Topics


def dashboard(
    broker: options.Broker = options.DEFAULT_BROKER,
    listen: Annotated[
        str,
        flag(
            "LISTEN",
            "Serve the page, /healthz and /metrics here. Port 0 takes a free one.",
            metavar="HOST:PORT",
        ),
    ] = "127.0.0.1:7780",
    prefix: options.Prefix = DEFAULT_PREFIX,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    json_logs: options.JsonLogs = False,
    connect_timeout_s: options.ConnectTimeoutS = options.CONNECT_TIMEOUT_S,
    last_losses: Annotated[Path | None, typer.Option(hidden=True)] = None,
) -> None:
    """Serve a live view of a network: its gateways, packets, backhaul and latency.

    Example: hopweave dashboard --broker mqtt://127.0.0.1:1883
    """
    from hopweave.mqtt.broker import Broker
    from hopweave.service.address import Address
    from hopweave.service.http_server import serving
    from hopweave.service.lifecycle import run_service
    from hopweave_lab.monitor.dashboard.routes import routes
    from hopweave_lab.monitor.dashboard.service import DashboardService

    service = DashboardService(
        Broker.parse(broker, ca_file=ca_file, cert_file=cert_file, key_file=key_file),
        Topics(prefix),
        connect_timeout_s=connect_timeout_s,
        last_losses=last_losses,
    )
    wanted = Address.parse(listen)
    with serving(wanted, service.health, routes(wanted.host, service.panels)) as address:
        typer.echo(f"Dashboard: http://{address}/")
        run_service(service, monitor=None, json_logs=json_logs)
