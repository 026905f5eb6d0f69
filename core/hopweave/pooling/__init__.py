"""What it takes to use several radios as one. It does no I/O, and is told the time.

`calibrator.py` learns how the radios' clocks and oscillators differ. It looks for `sightings.py`
of one packet, finds large differences in `piles.py`, follows small ones in `fit.py`, holds the
whole near UTC in `reference.py`, and gives `corrections.py`.
"""
