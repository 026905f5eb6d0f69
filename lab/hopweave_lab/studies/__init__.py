"""Measurements of capacity (`sweep`), backhaul cost (`overhead`) and speed (`bench`)."""
