"""The panel of what the network has learnt of each gateway's clock and oscillator."""

from hopweave.v1 import calibration_pb2 as states
from hopweave.v1.calibration_pb2 import GatewayCalibration
from hopweave.wire.calibration import TROUBLES
from hopweave_lab.html.markup import Markup, empty, note, table, tag
from hopweave_lab.html.sites import Site
from hopweave_lab.monitor.dashboard.observer import Observer

_COLUMNS = "Gateway", "Clock offset", "Clock drift", "Frequency offset", "Calibrated"
_MOST_TABLED = 200


def calibrated_count(observer: Observer) -> int:
    return sum(map(_is_calibrated, observer.calibration.values()))


def calibration_panel(observer: Observer, now_us: int) -> Markup:
    """Gateways in trouble come first, and then those that are not yet known."""
    if not observer.calibration:
        return empty("No controller has published a calibration yet.")
    labels = {eui: (observer.sites.get(eui) or Site(eui)).label for eui in observer.calibration}
    gateways = sorted(
        observer.calibration.values(),
        key=lambda g: (_is_calibrated(g), g.state not in TROUBLES, labels[g.eui]),
    )
    rows = ((labels[g.eui], *_measures(g, now_us), _verdict(g)) for g in gateways[:_MOST_TABLED])
    said = "Each is against the network's time and frequency, and learnt from shared packets."
    if (groups := len({g.group for g in gateways if _is_calibrated(g)})) > 1:
        said += f" There are {groups} groups that share none, each calibrated within itself."
    if len(gateways) > _MOST_TABLED:
        said += f" {len(gateways) - _MOST_TABLED:,} more gateways are not shown."
    return tag("div", table(_COLUMNS, rows), note(said))


def _is_calibrated(gateway: GatewayCalibration) -> bool:
    return gateway.state == states.CALIBRATION_STATE_CALIBRATED


def _measures(gateway: GatewayCalibration, now_us: int) -> tuple[str, str, str]:
    known = gateway.correction
    if not known.at_us and gateway.state in (
        states.CALIBRATION_STATE_UNSPECIFIED,
        states.CALIBRATION_STATE_NO_SHARED_PACKETS,
    ):
        return "–", "–", "–"
    gained_us = (now_us - known.at_us) * known.clock_rate_ppb / 1e9
    return (
        f"{(known.clock_offset_us + gained_us) / 1000:+z,.1f} ms",
        f"{known.clock_rate_ppb / 1000:+z.1f} ppm",
        f"{known.carrier_ppb / 1000:+z.2f} ppm",
    )


def _verdict(gateway: GatewayCalibration) -> Markup:
    if _is_calibrated(gateway):
        return tag("span", "Yes", class_="green")
    if gateway.state == states.CALIBRATION_STATE_UNSPECIFIED:
        return tag("span", "Not yet: it has reported too little", class_="faint")
    reason = TROUBLES.get(gateway.state, "the controller gave no reason that this version knows")
    return tag("span", f"No: {reason}", class_="red")
