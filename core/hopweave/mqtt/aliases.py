"""Topic aliases: under MQTT 5, three bytes can stand for a topic that has been sent before."""

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

_MOST_OUTGOING = 1024
_MOST_REMEMBERED = 4096


class _Alias(Properties):
    """Packed once, because paho looks through every kind of property for each message."""

    def __init__(self, number: int) -> None:
        super().__init__(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        self.TopicAlias = number
        vars(self)["packed"] = super().pack()  # type: ignore[no-untyped-call]

    def pack(self) -> bytes:
        packed: bytes = vars(self)["packed"]
        return packed


class OutgoingAliases:
    """A topic gets an alias the second time that it is used, for as long as there are any left."""

    def __init__(self, allowed: int) -> None:
        self._allowed = min(allowed, _MOST_OUTGOING)
        self._aliases: dict[str, _Alias] = {}
        self._used_once: set[str] = set()

    def shorten(self, topic: str) -> tuple[str, Properties | None]:
        """The topic and the properties to send."""
        if alias := self._aliases.get(topic):
            return "", alias
        if len(self._aliases) < self._allowed:
            if topic in self._used_once:
                alias = self._aliases[topic] = _Alias(len(self._aliases) + 1)
            elif len(self._used_once) < _MOST_REMEMBERED:
                self._used_once.add(topic)
        return topic, alias


class IncomingAliases:
    ALLOWED = 16

    def __init__(self) -> None:
        self._topics: dict[int, str] = {}

    def resolve(self, topic: str, alias: int) -> str:
        """The full topic, or an empty one if the broker has not said what the alias means."""
        if topic:
            self._topics[alias] = topic
        return topic or self._topics.get(alias, "")
