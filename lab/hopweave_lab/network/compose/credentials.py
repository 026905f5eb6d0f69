"""One folder of secrets for each container, holding only what that container needs."""

import json
import secrets
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from hopweave.wire.topics import format_eui
from hopweave_lab.network.compose.access import APPLICATION, CONTROLLER, access_rules
from hopweave_lab.network.compose.certificates import Authority
from hopweave_sim.scenario.network import Output

BROKER, REDIS = "broker", "redis"
PASSWORD_PORT, CERTIFICATE_PORT = 8883, 8884
"""As in deploy/mosquitto.conf."""


def write_credentials(root: Path, euis: Sequence[int], output: Output, broker_port: int) -> None:
    """The containers' user may read each folder. `root` keeps this machine's other users out."""
    root.mkdir(mode=0o700, exist_ok=True)
    authority = Authority(root)
    passwords = {
        name: _password(root / f"{name}.password") for name in (CONTROLLER, APPLICATION, REDIS)
    }

    def folder(name: str, files: Mapping[str, str], *, server: bool | None = None) -> None:
        path = root / name
        path.mkdir(exist_ok=True)
        authority.trust(path)
        if server is not None:
            authority.issue(name, path, server=server)
        for file, text in files.items():
            (path / file).write_text(text, encoding="utf-8")
        path.chmod(0o755)
        for written in path.iterdir():
            written.chmod(0o644)

    def broker_url(user: str, address: str = f"{BROKER}:{PASSWORD_PORT}") -> str:
        return f"mqtts://{user}:{passwords[user]}@{address}"

    rules = access_rules(euis, passwords, output.chirpstack)
    folder(BROKER, {"access.json": json.dumps(rules, indent=1)}, server=True)
    redis_files = {
        "password.conf": f"requirepass {passwords[REDIS]}\n",
        "env": f"REDISCLI_AUTH={passwords[REDIS]}\n",
    }
    folder(REDIS, redis_files, server=True)
    for eui in euis:
        folder(format_eui(eui), {}, server=False)
    redis_url = f"rediss://:{passwords[REDIS]}@{REDIS}:6379?ssl_ca_certs=/credentials/ca.crt"
    settings = _variables(broker=broker_url(CONTROLLER), redis=redis_url, **output.model_dump())
    folder(CONTROLLER, {"env": settings})
    folder(APPLICATION, {"env": _variables(broker=broker_url(APPLICATION))})

    from_here = {
        "HOPWEAVE_BROKER": broker_url(APPLICATION, f"127.0.0.1:{broker_port}"),
        "HOPWEAVE_CA_FILE": str(root.absolute() / "ca.crt"),
    }
    exports = (f"export {name}={shlex.quote(value)}\n" for name, value in from_here.items())
    (root / "client.sh").write_text("".join(exports), encoding="utf-8")


def _password(path: Path) -> str:
    if not path.exists():
        path.write_text(secrets.token_hex(24))
    return path.read_text().strip()


def _variables(**settings: str | None) -> str:
    # Compose 1 and 2 disagree on `$` in these files. Only a URL can hold one, and can escape it.
    return "".join(
        f"HOPWEAVE_{name.upper()}={value.strip().replace('$', '%24')}\n"
        for name, value in settings.items()
        if value
    )
