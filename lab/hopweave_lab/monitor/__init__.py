"""Ways to look at a running network: `hopweave watch` and `hopweave dashboard`."""
