from hopweave.v1 import position_pb2 as _position_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Feature(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    FEATURE_UNSPECIFIED: _ClassVar[Feature]
    FEATURE_CALIBRATION: _ClassVar[Feature]
    FEATURE_REPAIR: _ClassVar[Feature]
    FEATURE_PACKED: _ClassVar[Feature]
    FEATURE_SOFT: _ClassVar[Feature]
FEATURE_UNSPECIFIED: Feature
FEATURE_CALIBRATION: Feature
FEATURE_REPAIR: Feature
FEATURE_PACKED: Feature
FEATURE_SOFT: Feature

class Report(_message.Message):
    __slots__ = ("headers", "fragments", "packets", "wants_orders", "sequence", "hello", "orders_since_ms", "packed", "soft", "answered", "replicas")
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    FRAGMENTS_FIELD_NUMBER: _ClassVar[int]
    PACKETS_FIELD_NUMBER: _ClassVar[int]
    WANTS_ORDERS_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    HELLO_FIELD_NUMBER: _ClassVar[int]
    ORDERS_SINCE_MS_FIELD_NUMBER: _ClassVar[int]
    PACKED_FIELD_NUMBER: _ClassVar[int]
    SOFT_FIELD_NUMBER: _ClassVar[int]
    ANSWERED_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    headers: Headers
    fragments: Fragments
    packets: Packets
    wants_orders: bool
    sequence: int
    hello: Hello
    orders_since_ms: int
    packed: bytes
    soft: SoftValues
    answered: bytes
    replicas: Replicas
    def __init__(self, headers: _Optional[_Union[Headers, _Mapping]] = ..., fragments: _Optional[_Union[Fragments, _Mapping]] = ..., packets: _Optional[_Union[Packets, _Mapping]] = ..., wants_orders: _Optional[bool] = ..., sequence: _Optional[int] = ..., hello: _Optional[_Union[Hello, _Mapping]] = ..., orders_since_ms: _Optional[int] = ..., packed: _Optional[bytes] = ..., soft: _Optional[_Union[SoftValues, _Mapping]] = ..., answered: _Optional[bytes] = ..., replicas: _Optional[_Union[Replicas, _Mapping]] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("session", "forgotten", "latest")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    FORGOTTEN_FIELD_NUMBER: _ClassVar[int]
    LATEST_FIELD_NUMBER: _ClassVar[int]
    session: int
    forgotten: int
    latest: int
    def __init__(self, session: _Optional[int] = ..., forgotten: _Optional[int] = ..., latest: _Optional[int] = ...) -> None: ...

class Receipt(_message.Message):
    __slots__ = ("session", "stored", "missing", "first")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    STORED_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    FIRST_FIELD_NUMBER: _ClassVar[int]
    session: int
    stored: int
    missing: _containers.RepeatedScalarFieldContainer[int]
    first: bool
    def __init__(self, session: _Optional[int] = ..., stored: _Optional[int] = ..., missing: _Optional[_Iterable[int]] = ..., first: _Optional[bool] = ...) -> None: ...

class Correction(_message.Message):
    __slots__ = ("at_us", "clock_offset_us", "clock_rate_ppb", "carrier_ppb", "wrong_for_ms")
    AT_US_FIELD_NUMBER: _ClassVar[int]
    CLOCK_OFFSET_US_FIELD_NUMBER: _ClassVar[int]
    CLOCK_RATE_PPB_FIELD_NUMBER: _ClassVar[int]
    CARRIER_PPB_FIELD_NUMBER: _ClassVar[int]
    WRONG_FOR_MS_FIELD_NUMBER: _ClassVar[int]
    at_us: int
    clock_offset_us: int
    clock_rate_ppb: int
    carrier_ppb: int
    wrong_for_ms: int
    def __init__(self, at_us: _Optional[int] = ..., clock_offset_us: _Optional[int] = ..., clock_rate_ppb: _Optional[int] = ..., carrier_ppb: _Optional[int] = ..., wrong_for_ms: _Optional[int] = ...) -> None: ...

class Headers(_message.Message):
    __slots__ = ("channel_hz", "word", "grid_offset", "payload_start_us", "rssi_dbm", "snr_db", "residual_hz")
    CHANNEL_HZ_FIELD_NUMBER: _ClassVar[int]
    WORD_FIELD_NUMBER: _ClassVar[int]
    GRID_OFFSET_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_START_US_FIELD_NUMBER: _ClassVar[int]
    RSSI_DBM_FIELD_NUMBER: _ClassVar[int]
    SNR_DB_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_HZ_FIELD_NUMBER: _ClassVar[int]
    channel_hz: bytes
    word: bytes
    grid_offset: bytes
    payload_start_us: bytes
    rssi_dbm: bytes
    snr_db: bytes
    residual_hz: bytes
    def __init__(self, channel_hz: _Optional[bytes] = ..., word: _Optional[bytes] = ..., grid_offset: _Optional[bytes] = ..., payload_start_us: _Optional[bytes] = ..., rssi_dbm: _Optional[bytes] = ..., snr_db: _Optional[bytes] = ..., residual_hz: _Optional[bytes] = ...) -> None: ...

class Fragments(_message.Message):
    __slots__ = ("packet", "fragment", "lag_us", "rssi_dbm", "snr_db", "bits", "soft_bits")
    PACKET_FIELD_NUMBER: _ClassVar[int]
    FRAGMENT_FIELD_NUMBER: _ClassVar[int]
    LAG_US_FIELD_NUMBER: _ClassVar[int]
    RSSI_DBM_FIELD_NUMBER: _ClassVar[int]
    SNR_DB_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    SOFT_BITS_FIELD_NUMBER: _ClassVar[int]
    packet: bytes
    fragment: bytes
    lag_us: bytes
    rssi_dbm: bytes
    snr_db: bytes
    bits: bytes
    soft_bits: bytes
    def __init__(self, packet: _Optional[bytes] = ..., fragment: _Optional[bytes] = ..., lag_us: _Optional[bytes] = ..., rssi_dbm: _Optional[bytes] = ..., snr_db: _Optional[bytes] = ..., bits: _Optional[bytes] = ..., soft_bits: _Optional[bytes] = ...) -> None: ...

class Packets(_message.Message):
    __slots__ = ("headers", "payloads", "heard")
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    PAYLOADS_FIELD_NUMBER: _ClassVar[int]
    HEARD_FIELD_NUMBER: _ClassVar[int]
    headers: Headers
    payloads: bytes
    heard: bytes
    def __init__(self, headers: _Optional[_Union[Headers, _Mapping]] = ..., payloads: _Optional[bytes] = ..., heard: _Optional[bytes] = ...) -> None: ...

class Command(_message.Message):
    __slots__ = ("orders", "releases", "resync", "features", "correction", "receipt", "packed", "asks")
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    RELEASES_FIELD_NUMBER: _ClassVar[int]
    RESYNC_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    CORRECTION_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_FIELD_NUMBER: _ClassVar[int]
    PACKED_FIELD_NUMBER: _ClassVar[int]
    ASKS_FIELD_NUMBER: _ClassVar[int]
    orders: Orders
    releases: bytes
    resync: bool
    features: int
    correction: Correction
    receipt: Receipt
    packed: bytes
    asks: SoftAsks
    def __init__(self, orders: _Optional[_Union[Orders, _Mapping]] = ..., releases: _Optional[bytes] = ..., resync: _Optional[bool] = ..., features: _Optional[int] = ..., correction: _Optional[_Union[Correction, _Mapping]] = ..., receipt: _Optional[_Union[Receipt, _Mapping]] = ..., packed: _Optional[bytes] = ..., asks: _Optional[_Union[SoftAsks, _Mapping]] = ...) -> None: ...

class Orders(_message.Message):
    __slots__ = ("packet", "channel_hz", "word", "grid_offset", "payload_start_us", "residual_hz")
    PACKET_FIELD_NUMBER: _ClassVar[int]
    CHANNEL_HZ_FIELD_NUMBER: _ClassVar[int]
    WORD_FIELD_NUMBER: _ClassVar[int]
    GRID_OFFSET_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_START_US_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_HZ_FIELD_NUMBER: _ClassVar[int]
    packet: bytes
    channel_hz: bytes
    word: bytes
    grid_offset: bytes
    payload_start_us: bytes
    residual_hz: bytes
    def __init__(self, packet: _Optional[bytes] = ..., channel_hz: _Optional[bytes] = ..., word: _Optional[bytes] = ..., grid_offset: _Optional[bytes] = ..., payload_start_us: _Optional[bytes] = ..., residual_hz: _Optional[bytes] = ...) -> None: ...

class SoftAsks(_message.Message):
    __slots__ = ("orders", "wanted")
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    WANTED_FIELD_NUMBER: _ClassVar[int]
    orders: Orders
    wanted: bytes
    def __init__(self, orders: _Optional[_Union[Orders, _Mapping]] = ..., wanted: _Optional[bytes] = ...) -> None: ...

class SoftValues(_message.Message):
    __slots__ = ("packet", "fragment", "level", "symbols", "llrs")
    PACKET_FIELD_NUMBER: _ClassVar[int]
    FRAGMENT_FIELD_NUMBER: _ClassVar[int]
    LEVEL_FIELD_NUMBER: _ClassVar[int]
    SYMBOLS_FIELD_NUMBER: _ClassVar[int]
    LLRS_FIELD_NUMBER: _ClassVar[int]
    packet: bytes
    fragment: bytes
    level: bytes
    symbols: bytes
    llrs: bytes
    def __init__(self, packet: _Optional[bytes] = ..., fragment: _Optional[bytes] = ..., level: _Optional[bytes] = ..., symbols: _Optional[bytes] = ..., llrs: _Optional[bytes] = ...) -> None: ...

class Replicas(_message.Message):
    __slots__ = ("start_us", "frequency_hz", "rssi_dbm", "snr_db", "llrs")
    START_US_FIELD_NUMBER: _ClassVar[int]
    FREQUENCY_HZ_FIELD_NUMBER: _ClassVar[int]
    RSSI_DBM_FIELD_NUMBER: _ClassVar[int]
    SNR_DB_FIELD_NUMBER: _ClassVar[int]
    LLRS_FIELD_NUMBER: _ClassVar[int]
    start_us: bytes
    frequency_hz: bytes
    rssi_dbm: bytes
    snr_db: bytes
    llrs: bytes
    def __init__(self, start_us: _Optional[bytes] = ..., frequency_hz: _Optional[bytes] = ..., rssi_dbm: _Optional[bytes] = ..., snr_db: _Optional[bytes] = ..., llrs: _Optional[bytes] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ("online", "name", "position", "lookback_ms", "features", "gnss", "channels_hz")
    ONLINE_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    LOOKBACK_MS_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    GNSS_FIELD_NUMBER: _ClassVar[int]
    CHANNELS_HZ_FIELD_NUMBER: _ClassVar[int]
    online: bool
    name: str
    position: _position_pb2.Position
    lookback_ms: int
    features: int
    gnss: bool
    channels_hz: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, online: _Optional[bool] = ..., name: _Optional[str] = ..., position: _Optional[_Union[_position_pb2.Position, _Mapping]] = ..., lookback_ms: _Optional[int] = ..., features: _Optional[int] = ..., gnss: _Optional[bool] = ..., channels_hz: _Optional[_Iterable[int]] = ...) -> None: ...
