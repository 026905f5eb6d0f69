"""A whole network from a scenario: as processes (`run`), or as containers (`compose`)."""
