"""Monte Carlo over load, through the simulator's channel and the real decoder.

`trials` and `estimates` use none of the closed forms, so the model and the sweep check each other.
"""
