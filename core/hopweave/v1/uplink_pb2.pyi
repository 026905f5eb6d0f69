from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class LossReason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    LOSS_REASON_UNSPECIFIED: _ClassVar[LossReason]
    LOSS_REASON_NO_FRAGMENTS: _ClassVar[LossReason]
    LOSS_REASON_TOO_FEW_FRAGMENTS: _ClassVar[LossReason]
    LOSS_REASON_UNDERDETERMINED: _ClassVar[LossReason]
    LOSS_REASON_INCONSISTENT: _ClassVar[LossReason]
    LOSS_REASON_UNVERIFIABLE: _ClassVar[LossReason]
LOSS_REASON_UNSPECIFIED: LossReason
LOSS_REASON_NO_FRAGMENTS: LossReason
LOSS_REASON_TOO_FEW_FRAGMENTS: LossReason
LOSS_REASON_UNDERDETERMINED: LossReason
LOSS_REASON_INCONSISTENT: LossReason
LOSS_REASON_UNVERIFIABLE: LossReason

class Uplinks(_message.Message):
    __slots__ = ("uplinks", "replay_done", "replayed")
    UPLINKS_FIELD_NUMBER: _ClassVar[int]
    REPLAY_DONE_FIELD_NUMBER: _ClassVar[int]
    REPLAYED_FIELD_NUMBER: _ClassVar[int]
    uplinks: _containers.RepeatedCompositeFieldContainer[Uplink]
    replay_done: bool
    replayed: bool
    def __init__(self, uplinks: _Optional[_Iterable[_Union[Uplink, _Mapping]]] = ..., replay_done: _Optional[bool] = ..., replayed: _Optional[bool] = ...) -> None: ...

class Uplink(_message.Message):
    __slots__ = ("id", "payload", "transmission", "copies", "decoded_by_gateway", "decoded_us", "late", "soft")
    ID_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_FIELD_NUMBER: _ClassVar[int]
    TRANSMISSION_FIELD_NUMBER: _ClassVar[int]
    COPIES_FIELD_NUMBER: _ClassVar[int]
    DECODED_BY_GATEWAY_FIELD_NUMBER: _ClassVar[int]
    DECODED_US_FIELD_NUMBER: _ClassVar[int]
    LATE_FIELD_NUMBER: _ClassVar[int]
    SOFT_FIELD_NUMBER: _ClassVar[int]
    id: str
    payload: bytes
    transmission: Transmission
    copies: Copies
    decoded_by_gateway: bool
    decoded_us: int
    late: bool
    soft: SoftHelp
    def __init__(self, id: _Optional[str] = ..., payload: _Optional[bytes] = ..., transmission: _Optional[_Union[Transmission, _Mapping]] = ..., copies: _Optional[_Union[Copies, _Mapping]] = ..., decoded_by_gateway: _Optional[bool] = ..., decoded_us: _Optional[int] = ..., late: _Optional[bool] = ..., soft: _Optional[_Union[SoftHelp, _Mapping]] = ...) -> None: ...

class SoftHelp(_message.Message):
    __slots__ = ("gateway", "fragment", "header")
    GATEWAY_FIELD_NUMBER: _ClassVar[int]
    FRAGMENT_FIELD_NUMBER: _ClassVar[int]
    HEADER_FIELD_NUMBER: _ClassVar[int]
    gateway: bytes
    fragment: bytes
    header: bool
    def __init__(self, gateway: _Optional[bytes] = ..., fragment: _Optional[bytes] = ..., header: _Optional[bool] = ...) -> None: ...

class Transmission(_message.Message):
    __slots__ = ("packet", "channel_hz", "word", "grid_offset", "payload_start_us", "end_us", "frequency_offset_hz")
    PACKET_FIELD_NUMBER: _ClassVar[int]
    CHANNEL_HZ_FIELD_NUMBER: _ClassVar[int]
    WORD_FIELD_NUMBER: _ClassVar[int]
    GRID_OFFSET_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_START_US_FIELD_NUMBER: _ClassVar[int]
    END_US_FIELD_NUMBER: _ClassVar[int]
    FREQUENCY_OFFSET_HZ_FIELD_NUMBER: _ClassVar[int]
    packet: int
    channel_hz: int
    word: int
    grid_offset: int
    payload_start_us: int
    end_us: int
    frequency_offset_hz: int
    def __init__(self, packet: _Optional[int] = ..., channel_hz: _Optional[int] = ..., word: _Optional[int] = ..., grid_offset: _Optional[int] = ..., payload_start_us: _Optional[int] = ..., end_us: _Optional[int] = ..., frequency_offset_hz: _Optional[int] = ...) -> None: ...

class Copies(_message.Message):
    __slots__ = ("gateway", "fragment", "lag_us", "rssi_dbm", "snr_db", "foreign")
    GATEWAY_FIELD_NUMBER: _ClassVar[int]
    FRAGMENT_FIELD_NUMBER: _ClassVar[int]
    LAG_US_FIELD_NUMBER: _ClassVar[int]
    RSSI_DBM_FIELD_NUMBER: _ClassVar[int]
    SNR_DB_FIELD_NUMBER: _ClassVar[int]
    FOREIGN_FIELD_NUMBER: _ClassVar[int]
    gateway: bytes
    fragment: bytes
    lag_us: bytes
    rssi_dbm: bytes
    snr_db: bytes
    foreign: bytes
    def __init__(self, gateway: _Optional[bytes] = ..., fragment: _Optional[bytes] = ..., lag_us: _Optional[bytes] = ..., rssi_dbm: _Optional[bytes] = ..., snr_db: _Optional[bytes] = ..., foreign: _Optional[bytes] = ...) -> None: ...

class Losses(_message.Message):
    __slots__ = ("losses",)
    LOSSES_FIELD_NUMBER: _ClassVar[int]
    losses: _containers.RepeatedCompositeFieldContainer[Loss]
    def __init__(self, losses: _Optional[_Iterable[_Union[Loss, _Mapping]]] = ...) -> None: ...

class Loss(_message.Message):
    __slots__ = ("transmission", "copies", "reason")
    TRANSMISSION_FIELD_NUMBER: _ClassVar[int]
    COPIES_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    transmission: Transmission
    copies: Copies
    reason: LossReason
    def __init__(self, transmission: _Optional[_Union[Transmission, _Mapping]] = ..., copies: _Optional[_Union[Copies, _Mapping]] = ..., reason: _Optional[_Union[LossReason, str]] = ...) -> None: ...

class Replay(_message.Message):
    __slots__ = ("last_ms",)
    LAST_MS_FIELD_NUMBER: _ClassVar[int]
    last_ms: int
    def __init__(self, last_ms: _Optional[int] = ...) -> None: ...
