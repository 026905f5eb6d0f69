"""The states of `calibration.proto`, in words."""

from hopweave.v1 import calibration_pb2

TROUBLES: dict[int, str] = {
    calibration_pb2.CALIBRATION_STATE_NO_SHARED_PACKETS: (
        "no other gateway is found to hear its packets. It has no neighbour in range, or its "
        "oscillator is more than 5 ppm from theirs, or its clock more than 2.5 s"
    ),
    calibration_pb2.CALIBRATION_STATE_UNSTABLE: "its clock keeps stepping",
    calibration_pb2.CALIBRATION_STATE_TAKES_NO_CORRECTIONS: (
        "it is too far from its neighbours to pool with them, and its software takes no corrections"
    ),
}
"""Why a gateway cannot be calibrated."""
