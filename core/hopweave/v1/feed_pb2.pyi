from hopweave.v1 import forwarding_pb2 as _forwarding_pb2
from hopweave.v1 import position_pb2 as _position_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Attach(_message.Message):
    __slots__ = ("eui",)
    EUI_FIELD_NUMBER: _ClassVar[int]
    eui: int
    def __init__(self, eui: _Optional[int] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("channels_hz", "name", "position", "gnss", "on_demand")
    CHANNELS_HZ_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    GNSS_FIELD_NUMBER: _ClassVar[int]
    ON_DEMAND_FIELD_NUMBER: _ClassVar[int]
    channels_hz: _containers.RepeatedScalarFieldContainer[int]
    name: str
    position: _position_pb2.Position
    gnss: bool
    on_demand: bool
    def __init__(self, channels_hz: _Optional[_Iterable[int]] = ..., name: _Optional[str] = ..., position: _Optional[_Union[_position_pb2.Position, _Mapping]] = ..., gnss: _Optional[bool] = ..., on_demand: _Optional[bool] = ...) -> None: ...

class Bursts(_message.Message):
    __slots__ = ("clock_us", "start_us", "frequency_hz", "bit_count", "rssi_dbm", "snr_db", "bits", "soft_bits", "soft", "answered", "replicas")
    CLOCK_US_FIELD_NUMBER: _ClassVar[int]
    START_US_FIELD_NUMBER: _ClassVar[int]
    FREQUENCY_HZ_FIELD_NUMBER: _ClassVar[int]
    BIT_COUNT_FIELD_NUMBER: _ClassVar[int]
    RSSI_DBM_FIELD_NUMBER: _ClassVar[int]
    SNR_DB_FIELD_NUMBER: _ClassVar[int]
    BITS_FIELD_NUMBER: _ClassVar[int]
    SOFT_BITS_FIELD_NUMBER: _ClassVar[int]
    SOFT_FIELD_NUMBER: _ClassVar[int]
    ANSWERED_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    clock_us: int
    start_us: bytes
    frequency_hz: bytes
    bit_count: bytes
    rssi_dbm: bytes
    snr_db: bytes
    bits: bytes
    soft_bits: bytes
    soft: _forwarding_pb2.SoftValues
    answered: bytes
    replicas: _forwarding_pb2.Replicas
    def __init__(self, clock_us: _Optional[int] = ..., start_us: _Optional[bytes] = ..., frequency_hz: _Optional[bytes] = ..., bit_count: _Optional[bytes] = ..., rssi_dbm: _Optional[bytes] = ..., snr_db: _Optional[bytes] = ..., bits: _Optional[bytes] = ..., soft_bits: _Optional[bytes] = ..., soft: _Optional[_Union[_forwarding_pb2.SoftValues, _Mapping]] = ..., answered: _Optional[bytes] = ..., replicas: _Optional[_Union[_forwarding_pb2.Replicas, _Mapping]] = ...) -> None: ...
