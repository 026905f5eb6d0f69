"""The MQTT 5 packets of ChirpStack's forwarder, at its defaults: QoS 0, and no topic aliases."""

from hopweave.wire.topics import format_eui
from hopweave_controller.outputs import chirpstack

KEEPALIVE_S = 30
PING = b"\xc0\x00"

_CONNECT, _PUBLISH, _SUBSCRIBE = 0x10, 0x30, 0x82
_RETAINED_WILL, _NO_PROPERTIES = b"\x24", b"\x00"
_CONNACK_BYTES, _SUBACK_BYTES = 5, 6


def opening(region: str, eui: int) -> list[tuple[bytes, int]]:
    """What it sends on connecting, each with the least size of the answer."""
    name, state = format_eui(eui), chirpstack.state_topic(region, eui)
    connect = _field(b"MQTT") + b"\x05" + _RETAINED_WILL + KEEPALIVE_S.to_bytes(2) + _NO_PROPERTIES
    will = (
        _NO_PROPERTIES + _field(state.encode()) + _field(chirpstack.conn_state(eui, online=False))
    )
    commands = _field(f"{region}/gateway/{name}/command/+".encode())
    return [
        (_packet(_CONNECT, connect + _field(name.encode()) + will), _CONNACK_BYTES),
        (_packet(_SUBSCRIBE, b"\x00\x01" + _NO_PROPERTIES + commands + b"\x00"), _SUBACK_BYTES),
        (publish(state, chirpstack.conn_state(eui, online=True), retain=True), 0),
    ]


def publish(topic: str, payload: bytes, *, retain: bool = False) -> bytes:
    return _packet(_PUBLISH | retain, _field(topic.encode()) + _NO_PROPERTIES + payload)


def _field(value: bytes) -> bytes:
    return len(value).to_bytes(2) + value


def _packet(first: int, body: bytes) -> bytes:
    """No body here reaches 16 kB."""
    high, low = divmod(len(body), 128)
    return bytes([first, low | 128, high] if high else [first, low]) + body
