"""amqtt as a process, for machines without Mosquitto. Its one argument is the port."""

import asyncio
import sys

from amqtt.broker import Broker
from amqtt.session import Session


class _Broker(Broker):  # type: ignore[misc]
    """amqtt 0.12 sends a new client the retained messages of everybody's subscriptions.

    Besides the stray bytes, that client is then left unserved if another subscribes meanwhile.
    """

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        holders = self.subscriptions.get(subscription[0], ())
        if any(holder.client_id == session.client_id for holder, _ in holders):
            await super()._publish_retained_messages_for_subscription(subscription, session)


async def _serve(port: int) -> None:
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}}
    await _Broker({"listeners": listeners, "plugins": anonymous}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))
