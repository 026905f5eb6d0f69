"""Client ids. A broker allows each id one connection, whatever topics it uses."""

import hashlib

from hopweave.wire.topics import DEFAULT_PREFIX


def client_id(prefix: str, name: str) -> str:
    """The id of `name` in the network at `prefix`.

    Under the default prefix it is the bare name, so that a gateway displaces the connection that
    any release of it left behind. Other prefixes are hashed: brokers limit an id's length, and
    Mosquitto's access patterns do not work for an id with a slash.
    """
    if prefix == DEFAULT_PREFIX:
        return name
    return f"{name}-{hashlib.sha256(prefix.encode()).hexdigest()[:12]}"
