"""Why the controller gave up on packets."""

from collections.abc import Mapping

from hopweave_lab.html.markup import Markup, table, tag
from hopweave_lab.traffic.packet_trace import LOSS_REASONS


def loss_table(reasons: Mapping[str, int], more: Mapping[str, int] | None = None) -> Markup:
    """Counts by the controller's reason. `more` has others, by their own sentences."""
    counts = {LOSS_REASONS.get(name, name): n for name, n in reasons.items()} | dict(more or {})
    rows = [(why, f"{n:,}") for why, n in sorted(counts.items(), key=lambda item: -item[1]) if n]
    return table(("Reason", "Packets"), rows) if rows else tag("p", "None was lost.")
