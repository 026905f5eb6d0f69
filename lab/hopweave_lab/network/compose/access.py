"""Who may do what on the broker, in the form of Mosquitto's dynamic security plugin."""

import base64
import hashlib
import secrets
from collections.abc import Iterable, Mapping
from typing import Any

from hopweave.wire.topics import ANY_GATEWAY, Topics, format_eui

CONTROLLER, APPLICATION = "controller", "application"

# The passwords are random and long, so more would only slow down each connection.
_ITERATIONS = 101


def access_rules(
    euis: Iterable[int], passwords: Mapping[str, str], chirpstack: str | None
) -> dict[str, Any]:
    """Each user has a role of the same name. A gateway's name is its EUI, as in its certificate."""
    topics = Topics()
    leaves = ("event/up", "event/stats", "state/conn") if chirpstack else ()
    events = [f"{chirpstack}/gateway/+/{leaf}" for leaf in leaves]
    roles = [
        _role(
            CONTROLLER,
            publish=[
                topics.orders,
                topics.down(ANY_GATEWAY),
                topics.uplinks,
                topics.losses,
                topics.calibration,
                *events,
            ],
            subscribe=[f"{topics.root}/#", "$share/#"],
        ),
        _role(APPLICATION, publish=[topics.replay], subscribe=[f"{topics.root}/#", *events]),
        *(
            _role(
                format_eui(eui),
                publish=[topics.up(eui), topics.status(eui)],
                subscribe=[topics.orders, topics.down(eui)],
            )
            for eui in euis
        ),
    ]
    clients = [
        {"username": name, "roles": [{"rolename": name}], **_hashed(passwords.get(name))}
        for name in (role["rolename"] for role in roles)
    ]
    defaults = {
        "publishClientSend": False,
        "subscribe": False,
        "publishClientReceive": True,
        "unsubscribe": True,
    }
    return {"defaultACLAccess": defaults, "clients": clients, "roles": roles}


def _role(name: str, *, publish: list[str], subscribe: list[str]) -> dict[str, Any]:
    kinds = {"publishClientSend": publish, "subscribePattern": subscribe}
    acls = [
        {"acltype": kind, "topic": topic, "allow": True}
        for kind, topics in kinds.items()
        for topic in topics
    ]
    return {"rolename": name, "acls": acls}


def _hashed(password: str | None) -> dict[str, Any]:
    # A gateway's is one that nobody knows, so that only its certificate lets it in.
    text, salt = password or secrets.token_hex(24), secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", text.encode(), salt, _ITERATIONS)
    return {
        "password": base64.b64encode(digest).decode(),
        "salt": base64.b64encode(salt).decode(),
        "iterations": _ITERATIONS,
    }
