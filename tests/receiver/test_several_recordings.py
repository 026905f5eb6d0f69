import json
import re

import numpy as np
import pytest

from hopweave_lab.studies.soft.recordings import STRONG_EVERY, make_airs
from tests.support.command import hopweave


def written(airs, folder):
    paths = [folder / f"{name}.cf32" for name in "ABCD"[: len(airs)]]
    for air, path in zip(airs, paths, strict=True):
        np.concatenate(list(air.blocks())).tofile(path)
    return paths


def receive(airs, *arguments):
    return hopweave("receive", *arguments, "--sample-rate", airs[0].sample_rate)


def test_four_faded_recordings_are_aligned_and_pooled(tmp_path):
    airs = make_airs(4, 14, -2, 1, faded=True)
    paths, sent = written(airs, tmp_path), [payload.hex() for payload in airs[0].payloads]
    result = receive(airs, *paths, "--json")
    assert result.returncode == 0, result.stderr
    lines = {line["payload"]: line for line in map(json.loads, result.stdout.splitlines())}
    assert len(lines) == len(result.stdout.splitlines()) and lines.keys() <= set(sent)

    weak = [line for payload, line in lines.items() if payload not in sent[::STRONG_EVERY]]
    assert len(weak) >= 0.75 * 12 and len(weak) >= 1.5 * sum(not line["soft"] for line in weak)
    assert all(len(line["contributors"]) > 1 for line in weak if line["soft"])
    assert lines[sent[0]]["contributors"] == list(map(str, paths))
    for payload, line in lines.items():
        start_s = airs[0].bursts[sent.index(payload)][3].start_s
        assert line["start_s"] == pytest.approx(start_s, abs=1e-3)
    seconds, side = re.search(r"B\.cf32 began ([\d.]+) s (\w+) \[1\]", result.stderr).groups()
    later_s = airs[0].bursts[0][0].start_s - airs[1].bursts[0][0].start_s
    assert float(seconds) * (1 if side == "after" else -1) == pytest.approx(later_s, abs=1e-3)


def test_recordings_with_nothing_in_common_are_read_all_the_same(tmp_path):
    airs = [make_airs(1, 1, 10, seed, faded=False)[0] for seed in (1, 2)]
    result = receive(airs, *written(airs, tmp_path), tmp_path / "absent.cf32")
    assert result.returncode == 1 and result.stderr.count("shares no packet") == 2
    for number, air in enumerate(airs, 1):
        assert re.search(rf"{air.payloads[0].hex()}  \[{number}\]", result.stdout)
