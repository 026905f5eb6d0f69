"""The scenario that the benchmarks share."""

from pathlib import Path

from hopweave.phy.data_rates import data_rate
from hopweave.phy.payload import payload_code
from hopweave_sim.scenario import load_scenario
from hopweave_sim.simulation import Simulation

SCENARIO_FILE = Path(__file__).with_name("scenario.toml")
SCENARIO = load_scenario(SCENARIO_FILE)
GATEWAYS, DATA_RATE = SCENARIO.gateways.count, data_rate(SCENARIO.traffic.data_rate)
CODE = payload_code(SCENARIO.traffic.payload_bytes, DATA_RATE.coding_rate)
REAL_HARDWARE = {
    "gateways.clock_error_ms": 1000,
    "gateways.clock_drift_ppm": 20,
    "gateways.carrier_error_ppm": 2,
    "gateways.timing_noise_us": 50,
    "gateways.frequency_noise_hz": 10,
    "traffic.carrier_error_ppm": 25,
    "traffic.drift_hz_per_s": 20,
}


def simulate(*overrides: str) -> Simulation:
    return Simulation(load_scenario(SCENARIO_FILE, overrides))
