"""A gateway with a receiver of its own, on samples from an SDR, a pipe or a file."""
