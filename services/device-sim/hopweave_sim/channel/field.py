"""The paper's channel: Rayleigh fading against a Poisson field of interferers.

At distance y a gateway hears a burst with probability

    exp(-K λ σ_i^(2/α) y²) · exp(-σ_n · noise / mean signal),

independently for each burst and gateway (Lahoud and Khawam, "Fragment-Level Macro-Diversity
Reception in LoRaWAN Networks with LR-FHSS", section V). A Rayleigh power gain exceeds x with
probability exp(-x), so one draw against the sum of the exponents gives exactly that, and the
same draw gives the burst's level. No interferer is ever placed.
"""

import math

import numpy as np

from hopweave.arrays import Array
from hopweave_sim.channel.link import LinkBudget, from_db

_BIT_S = 2.048e-3


def field_constant(path_loss_exponent: float) -> float:
    """The paper's K(α)."""
    return 2 * math.pi**2 / (path_loss_exponent * math.sin(2 * math.pi / path_loss_exponent))


def interferer_density(load_mbps: float, *, slots: int, gateway_density: float) -> float:
    """The paper's λ: interferers that overlap one burst, per the area unit of `gateway_density`.

    `load_mbps` is bits on air per gateway, spread over `slots`. The 2 is pure ALOHA's window.
    """
    return 2 * load_mbps * 1e6 * _BIT_S / slots * gateway_density


def fading_needed(
    distance_m: Array,
    *,
    is_header: bool,
    interferers_per_m2: Array | float,
    link: LinkBudget,
    tx_power_dbm: Array | float | None = None,
) -> Array:
    """The power gain above which a burst is heard: its success probability is `exp(-result)`.

    Arguments broadcast. The interferers send at the link's power, and so does the device unless
    `tx_power_dbm` says otherwise. Without noise any unit of length will do.
    """
    advantage_db = 0.0 if tx_power_dbm is None else tx_power_dbm - link.tx_power_dbm
    threshold = from_db(link.thresholds.interference_db(is_header) - advantage_db)
    alpha = link.path_loss_exponent
    per_m2 = field_constant(alpha) * interferers_per_m2 * threshold ** (2 / alpha)
    needed = per_m2 * np.square(distance_m)
    if link.noise:
        mean_dbm = link.mean_rssi_dbm(distance_m, tx_power_dbm)
        needed = needed + from_db(link.sensitivity_dbm(is_header) - mean_dbm)
    return np.asarray(needed)


def draw_fading(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Rayleigh power gains of unit mean, as float32."""
    return rng.standard_exponential(shape, dtype=np.float32)


def receive(
    rng: np.random.Generator,
    distance_m: Array,
    *,
    header_count: int,
    fragment_count: int,
    interferers_per_m2: float,
    link: LinkBudget,
) -> Array:
    """Which gateway hears which burst: bool [packets, bursts, gateways], headers first.

    `distance_m` is [packets, gateways] where gateways stay put during a packet, or
    [packets, bursts, gateways] where they are drawn anew for each burst.
    """
    fixed = distance_m.ndim == 2
    shape = (len(distance_m), header_count + fragment_count, distance_m.shape[-1])
    fading = draw_fading(rng, shape)
    heard = np.empty(shape, dtype=bool)
    for is_header, part in ((True, slice(header_count)), (False, slice(header_count, None))):
        needed = fading_needed(
            distance_m[:, None] if fixed else distance_m[:, part],
            is_header=is_header,
            interferers_per_m2=interferers_per_m2,
            link=link,
        )
        np.greater(fading[:, part], needed.astype(np.float32), out=heard[:, part])
    return heard
