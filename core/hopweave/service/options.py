"""The flags that several commands share. Each can also be set by a HOPWEAVE_* variable."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from hopweave.policy import LOOKBACK_MS, MAX_TOLERANCE_MS, Policy

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
DEFAULT_REDIS = "redis://127.0.0.1:6379"


def flag(name: str, help: str, *spelling: str, panel: str | None = None, **limits: Any) -> Any:
    """An option that HOPWEAVE_<name> also sets."""
    return Option(*spelling, envvar=f"HOPWEAVE_{name}", help=help, rich_help_panel=panel, **limits)


_access, _operations = partial(flag, panel="Access"), partial(flag, panel="Operations")

_BROKER = "mqtt://HOST:PORT or mqtts://, with any USER:PASSWORD@ before the host."
_REDIS = "redis://HOST:PORT or rediss://, with any :PASSWORD@. Any node of a cluster will do."
_TOLERANCE = "How far apart two corrected clocks may be."
_LOOKBACK = "How long bursts are kept for late orders and for recovery."
_SOFT = "Pool soft values on demand, wherever a radio gives them. The literal policy never does."
_MONITOR = "Serve /metrics and /healthz here."
_TIMEOUT = "Exit if a server has never answered after this long. 0 waits for ever."

Broker = Annotated[str, flag("BROKER", _BROKER, metavar="URL")]
Redis = Annotated[str, flag("REDIS", _REDIS, metavar="URL")]
Prefix = Annotated[str, flag("PREFIX", "The first level of every topic.")]
CaFile = Annotated[Path | None, _access("CA_FILE", "Trust this CA for mqtts://.")]
CertFile = Annotated[Path | None, _access("CERT_FILE", "A client certificate.")]
KeyFile = Annotated[Path | None, _access("KEY_FILE", "That certificate's key.")]
ForwardingPolicy = Annotated[Policy, flag("POLICY", "How to forward.")]
Soft = Annotated[bool, flag("SOFT", _SOFT, "--soft/--no-soft")]
WindowMs = Annotated[int, flag("WINDOW_MS", "How long a batch stays open.", min=0, max=1000)]
ToleranceMs = Annotated[float, flag("TOLERANCE_MS", _TOLERANCE, min=0.001, max=MAX_TOLERANCE_MS)]
LookbackMs = Annotated[int, flag("LOOKBACK_MS", _LOOKBACK, min=0, max=LOOKBACK_MS)]
Monitor = Annotated[str | None, _operations("MONITOR", _MONITOR, metavar="HOST:PORT")]
JsonLogs = Annotated[bool, _operations("JSON_LOGS", "Log one JSON object per line.", "--json-logs")]
ConnectTimeoutS = Annotated[float, _operations("CONNECT_TIMEOUT_S", _TIMEOUT, min=0)]
CONNECT_TIMEOUT_S = 15.0
