"""The live view: it listens to the broker, and serves one page."""
