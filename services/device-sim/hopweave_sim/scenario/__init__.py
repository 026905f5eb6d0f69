"""Scenarios: their keys, and how a file of them is loaded. scenarios.md is the reference."""

from hopweave_sim.scenario.loading import load_scenario, parse_scenario
from hopweave_sim.scenario.schema import MAX_DURATION_S, Scenario

__all__ = ["MAX_DURATION_S", "Scenario", "load_scenario", "parse_scenario"]
