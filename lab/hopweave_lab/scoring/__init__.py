"""The scorer: what was sent, what each way of receiving could yield, and what was delivered."""

from hopweave_lab.scoring.coverage import Coverage
from hopweave_lab.scoring.decodability import Decodability, Tally
from hopweave_lab.scoring.matching import Outcome
from hopweave_lab.scoring.truth import Truth

__all__ = ["Coverage", "Decodability", "Outcome", "Tally", "Truth"]
