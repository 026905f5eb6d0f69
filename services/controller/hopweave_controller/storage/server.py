"""The connection to Redis, be it one server or a cluster."""

from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from redis.asyncio import Redis, RedisCluster
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisClusterException, RedisError, ResponseError

from hopweave.errors import HopweaveError
from hopweave.service.address import Address, is_host

FAILURES = (RedisError, RedisClusterException, OSError)

_TIMEOUT_S = 5


class RedisServer:
    """Neither `str` nor `repr` shows the password."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url.strip())
            address = Address(parts.hostname or "", parts.port or 6379)
            # A bare / ? or # in a password would make a part of it pass for the host or port.
            stray = parts.fragment or "@" in parts.path + parts.query
            valid = parts.scheme in ("redis", "rediss") and is_host(address.host) and not stray
        except ValueError:
            valid = False
        if not valid:
            raise HopweaveError(
                "Redis's URL must be redis://HOST:PORT or rediss://HOST:PORT, "
                "with any USER:PASSWORD@ percent-encoded"
            )
        self._url, self._name = url.strip(), f"{parts.scheme}://{address}"

    def __str__(self) -> str:
        return self._name

    async def connect(self) -> Redis | RedisCluster:
        """Raises one of FAILURES."""
        # A retry inside the client would hide an outage from the health check.
        options: dict[str, Any] = {
            "socket_timeout": _TIMEOUT_S,
            "socket_connect_timeout": _TIMEOUT_S,
            "retry": Retry(NoBackoff(), 0),
        }
        try:
            client: Redis = Redis.from_url(self._url, single_connection_client=True, **options)
            try:
                if not await _is_cluster(client):
                    return client
            except BaseException:
                await client.aclose()
                raise
        except (TypeError, ValueError) as error:
            raise HopweaveError(f"an option in the URL of {self} is not valid") from error
        await client.aclose()
        # A cluster's client needs its retries to follow a slot that has moved.
        return RedisCluster.from_url(self._url, **options | {"retry": Retry(NoBackoff(), 2)})


async def eviction_policy(client: Redis | RedisCluster) -> str | None:
    """The policy under which Redis may evict keys, if it says that it may."""
    for command in (("INFO", "memory"), ("CONFIG GET", "maxmemory*")):
        # A hosted Redis often forbids either.
        with suppress(ResponseError):
            told = await client.execute_command(*command)
            policy = told.get("maxmemory_policy") or told.get("maxmemory-policy")
            if policy:
                return str(policy) if int(told["maxmemory"]) and policy != "noeviction" else None
    return None


async def _is_cluster(client: Any) -> bool:
    """Every user may say HELLO, unlike INFO or CLUSTER."""
    try:
        told = await client.execute_command("HELLO")
    except ResponseError as error:
        if "unknown command" not in str(error).lower():
            raise
        raise HopweaveError("this server does not know HELLO: use Redis 6.2 or newer") from error
    return b"cluster" in (told.values() if isinstance(told, dict) else told)
