"""`hopweave conformance gateway` and `hopweave conformance controller`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hopweave.policy import TOLERANCE_MS, Policy
from hopweave.service import options
from hopweave.service.address import Address
from hopweave.wire.topics import parse_eui
from hopweave_lab.commands.run import GivenBroker, GivenRedis

_COLOURS = {"pass": "green", "fail": "red", "skip": "yellow"}

Command = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[-- COMMAND...]",
        help="What starts the implementation. It gets its settings as HOPWEAVE_* variables, "
        "and in place of {broker}, {prefix} and the like.",
        show_default="Hopweave's own",
    ),
]
Attach = Annotated[bool, typer.Option("--attach", help="Test one that is already running.")]
Rules = Annotated[
    list[str] | None,
    typer.Option("--rule", metavar="NUMBER", help="Only this and the basic rules. Repeatable."),
]
Junit = Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML here.")]
Logs = Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the command's output here.")]
Prefix = Annotated[
    str | None,
    typer.Option(help="The first level of every topic.", show_default="random, or hopweave"),
]
Relay = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        help="Relay MQTT from here to the broker. The reconnection rules cut this connection.",
    ),
]
TimeoutS = Annotated[
    float, typer.Option(min=0.1, max=3600, help="How long a silence counts as a hang.")
]


kit = typer.Typer(
    name="conformance",
    no_args_is_help=True,
    help="Test a gateway or a controller against the protocol, as a black box.\n\n"
    "Example: hopweave conformance gateway -- python examples/minimal_gateway.py",
)


@kit.command()
def gateway(
    command: Command = None,
    attach: Attach = False,
    rules: Rules = None,
    junit: Junit = None,
    logs: Logs = None,
    eui: Annotated[str | None, typer.Option(help="The gateway's EUI.")] = None,
    radio: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve the radio feed here.")
    ] = None,
    broker: GivenBroker = None,
    relay: Relay = None,
    prefix: Prefix = None,
    policy: options.ForwardingPolicy = Policy.BROADCAST,
    tolerance_ms: options.ToleranceMs = TOLERANCE_MS,
    timeout_s: TimeoutS = 30,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
) -> None:
    """Test a gateway through the broker and the radio feed.

    Example: hopweave conformance gateway --junit gateway.xml -- ./gateway --mqtt {broker}
    """
    _check("gateway", **locals())


@kit.command()
def controller(
    command: Command = None,
    attach: Attach = False,
    rules: Rules = None,
    junit: Junit = None,
    logs: Logs = None,
    hold_ms: Annotated[
        int | None,
        typer.Option(
            min=1000,
            max=600_000,
            help="How long the controller holds a packet. One rule waits that long.",
            show_default="5000, or 15000 with --attach",
        ),
    ] = None,
    redis: GivenRedis = None,
    broker: GivenBroker = None,
    relay: Relay = None,
    prefix: Prefix = None,
    policy: options.ForwardingPolicy = Policy.BROADCAST,
    tolerance_ms: options.ToleranceMs = TOLERANCE_MS,
    timeout_s: TimeoutS = 30,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
) -> None:
    """Test a controller through the broker.

    Example: hopweave conformance controller --attach --broker mqtt://127.0.0.1:1883
    """
    _check("controller", **locals())


def _check(role: str, junit: Path | None, **flags: Any) -> None:
    """The other flags are the fields of `KitSettings`."""
    import asyncio

    from hopweave_lab.conformance import launch, results
    from hopweave_lab.conformance.rules import Grade, RuleResult
    from hopweave_lab.conformance.settings import KitSettings

    readers: dict[str, Any] = {"eui": parse_eui, "radio": Address.parse, "relay": Address.parse}
    given = {k: readers[k](v) if k in readers else v for k, v in flags.items() if v is not None}
    urls = {f"{name}_url": given.pop(name, None) for name in ("broker", "redis")}
    settings, found = KitSettings(**given, **urls), list[RuleResult]()

    def show(result: RuleResult) -> None:
        found.append(result)
        word, space, rest = results.result_text(result).partition(" ")
        typer.echo(typer.style(word, fg=_COLOURS[result.grade]) + space + rest)

    if junit:
        # A run that ends early must not leave the last run's results to be read as its own.
        junit.parent.mkdir(parents=True, exist_ok=True)
        junit.write_bytes(b"")
    check = launch.check_gateway if role == "gateway" else launch.check_controller
    asyncio.run(check(settings, show))
    typer.echo(results.totals_text(found))
    if junit:
        results.write_junit(junit, role, found)
    if any(result.grade is Grade.FAIL for result in found):
        raise typer.Exit(1)
