"""Make a scenario's gateways and devices known to a network server, before any run."""
