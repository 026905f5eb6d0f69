"""Read the two kinds of packet that come by the thousand, in their usual forms.

Under MQTT 5, paho builds its whole table of properties anew for every packet, which costs several
times as much as all else. Whatever is unusual is still left to paho.
"""

from collections.abc import Callable
from typing import Literal

from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

_ONLY_AN_ALIAS = b"\x03\x23"
"""The length of the properties, and the identifier of Topic Alias."""

_NO_PROPERTIES = Properties(PacketTypes.PUBACK)  # type: ignore[no-untyped-call]
_SUCCESS = ReasonCode(PacketTypes.PUBACK)
_TOO_LARGE = ReasonCode(PacketTypes.DISCONNECT, "Packet too large")


def take_shortcuts(
    client: paho.Client, *, version_5: bool, deliver: Callable[[str, int, bytes], None]
) -> None:
    """A usual message goes to `deliver`, as its topic, its alias or 0, and its payload."""
    read_any_publish, read_any_answer = client._handle_publish, client._handle_pubackcomp

    def read_publish() -> MQTTErrorCode:
        body, qos = client._in_packet["packet"], client._in_packet["command"] >> 1 & 3
        topic_end = 2 + int.from_bytes(body[:2])
        start, alias = topic_end + 2 * qos, 0
        if qos > 1 or len(body) < start + version_5:
            return read_any_publish()
        if version_5 and not body[start]:
            start += 1
        elif version_5:
            if not body.startswith(_ONLY_AN_ALIAS, start) or len(body) < start + 4:
                return read_any_publish()
            start, alias = start + 4, int.from_bytes(body[start + 2 : start + 4])
        deliver(body[2:topic_end].decode(), alias, bytes(body[start:]))
        if qos:
            return client._send_puback(int.from_bytes(body[topic_end : topic_end + 2]))
        return paho.MQTT_ERR_SUCCESS

    def read_answer(kind: Literal["PUBACK", "PUBCOMP"]) -> MQTTErrorCode:
        body = client._in_packet["packet"]
        packet_id, code = int.from_bytes(body[:2]), body[2] if len(body) > 2 else 0
        # Mosquitto gives "Packet too large" for a payload over its message_size_limit. The
        # standard has no such reason in a PUBACK, so paho would end the connection.
        usual = code < 0x80 or code == _TOO_LARGE.value
        if kind != "PUBACK" or not usual or packet_id not in client._out_messages:
            return read_any_answer(kind)
        reason = _SUCCESS if code < 0x80 else _TOO_LARGE
        return client._do_on_publish(packet_id, reason, _NO_PROPERTIES)

    vars(client).update(_handle_publish=read_publish, _handle_pubackcomp=read_answer)
