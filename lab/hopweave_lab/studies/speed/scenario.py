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


def simulate(*overrides: str) -> Simulation:
    return Simulation(load_scenario(SCENARIO_FILE, overrides))
