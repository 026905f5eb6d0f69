from hopweave.v1 import forwarding_pb2 as _forwarding_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class CalibrationState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    CALIBRATION_STATE_UNSPECIFIED: _ClassVar[CalibrationState]
    CALIBRATION_STATE_CALIBRATED: _ClassVar[CalibrationState]
    CALIBRATION_STATE_NO_SHARED_PACKETS: _ClassVar[CalibrationState]
    CALIBRATION_STATE_UNSTABLE: _ClassVar[CalibrationState]
    CALIBRATION_STATE_TAKES_NO_CORRECTIONS: _ClassVar[CalibrationState]
CALIBRATION_STATE_UNSPECIFIED: CalibrationState
CALIBRATION_STATE_CALIBRATED: CalibrationState
CALIBRATION_STATE_NO_SHARED_PACKETS: CalibrationState
CALIBRATION_STATE_UNSTABLE: CalibrationState
CALIBRATION_STATE_TAKES_NO_CORRECTIONS: CalibrationState

class Calibration(_message.Message):
    __slots__ = ("gateways",)
    GATEWAYS_FIELD_NUMBER: _ClassVar[int]
    gateways: _containers.RepeatedCompositeFieldContainer[GatewayCalibration]
    def __init__(self, gateways: _Optional[_Iterable[_Union[GatewayCalibration, _Mapping]]] = ...) -> None: ...

class GatewayCalibration(_message.Message):
    __slots__ = ("eui", "correction", "state", "group", "fixed", "jumped_ms")
    EUI_FIELD_NUMBER: _ClassVar[int]
    CORRECTION_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIELD_NUMBER: _ClassVar[int]
    FIXED_FIELD_NUMBER: _ClassVar[int]
    JUMPED_MS_FIELD_NUMBER: _ClassVar[int]
    eui: int
    correction: _forwarding_pb2.Correction
    state: CalibrationState
    group: int
    fixed: bool
    jumped_ms: int
    def __init__(self, eui: _Optional[int] = ..., correction: _Optional[_Union[_forwarding_pb2.Correction, _Mapping]] = ..., state: _Optional[_Union[CalibrationState, str]] = ..., group: _Optional[int] = ..., fixed: _Optional[bool] = ..., jumped_ms: _Optional[int] = ...) -> None: ...
