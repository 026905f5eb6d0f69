"""`lrfhss` as a process of its own: FILE SAMPLE_RATE DATA_RATE PIECES in, and JSON lines out.

It is made for a recording of one packet, so packets that follow one another are given to it apart.
"""

import contextlib
import json
import sys
from fractions import Fraction

import lrfhss
import numpy as np
import scipy.signal


def main(path: str, sample_rate: str, data_rate: str, pieces: str) -> None:
    region, _, number = data_rate.partition("/DR")
    with contextlib.redirect_stdout(sys.stderr):
        lrfhss.retune_dr(int(number), region, sync_word="2C0F7995", fs_capture=3e6)
        ratio = Fraction(lrfhss.config.FS / float(sample_rate)).limit_denominator(1000)
        found = []
        for piece in np.array_split(np.memmap(path, np.complex64, "r"), int(pieces)):
            samples = scipy.signal.resample_poly(piece, ratio.numerator, ratio.denominator)
            found += lrfhss.decode(samples, lrfhss.DecodeOptions(max_packets=1000))
    for packet in found:
        if packet["crc"]:
            print(json.dumps({"payload": bytes(list(packet["bytes"])).hex()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
