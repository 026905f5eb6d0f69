"""The radio feed's server: chunks are demodulated, cut into segments, and played in real time."""
