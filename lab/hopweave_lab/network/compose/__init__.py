"""`hopweave compose`: a folder from which Docker Compose runs a scenario. See compose-lab.md."""
