"""The readers of IQ."""

import json
import struct
import tarfile

import numpy as np
import pytest
import scipy.io.wavfile

from hopweave.errors import HopweaveError
from hopweave.receiver.iq.description import Description
from hopweave.receiver.iq.formats import CF32, SampleFormat, likely_format
from hopweave.receiver.iq.recording import open_recording
from tests.receiver.signals import noise

SAMPLES = (0.05 * noise(40_000) + 0.2 * np.exp(0.7j * np.arange(40_000))).astype(np.complex64)
STEREO = SAMPLES.view(np.float32).reshape(-1, 2)
META = {
    "global": {"core:datatype": "ci16_be", "core:sample_rate": 96e3},
    "captures": [{"core:frequency": 868.1e6, "core:datetime": "2026-01-02T03:04:05Z"}],
}


def read(path, **given):
    with open_recording(str(path), Description(**given)) as recording:
        return recording, np.concatenate([np.zeros(0, "c8"), *recording.blocks()])


def write_sigmf(folder, meta=META, header=b""):
    (folder / "a.sigmf-meta").write_text(json.dumps(meta))
    (folder / "a.sigmf-data").write_bytes(header + (STEREO * 2**15).astype(">i2").tobytes())


@pytest.mark.parametrize(
    "stored",
    [
        STEREO,
        STEREO.astype("f8"),
        (STEREO * 2**31).astype("i4"),
        (STEREO * 2**15).astype("i2"),
        (STEREO * 128 + 128).astype("u1"),
    ],
    ids=lambda stored: stored.dtype.name,
)
def test_wav_files_that_scipy_wrote_are_read(tmp_path, stored):
    scipy.io.wavfile.write(tmp_path / "a.wav", 48_000, stored)
    recording, samples = read(tmp_path / "a.wav")
    assert recording.sample_rate == 48_000
    np.testing.assert_allclose(samples, SAMPLES, atol=0.01)


def test_a_streamed_24_bit_extensible_wav_with_a_centre_is_read(tmp_path):
    form = struct.pack("<HHIIHHHHIH14x", 0xFFFE, 2, 96_000, 576_000, 6, 24, 22, 24, 3, 1)
    chunks = [(b"fmt ", form), (b"odd ", b"abc"), (b"auxi", struct.pack("<32xI", 868_100_000))]
    header = b"".join(n + struct.pack("<I", len(c)) + c + bytes(len(c) % 2) for n, c in chunks)
    data = (STEREO * 2**31).astype("<i4").view("u1").reshape(-1, 4)[:, 1:].tobytes()
    (tmp_path / "a.wav").write_bytes(b"RIFF\0\0\0\0WAVE" + header + b"data\xff\xff\xff\xff" + data)
    recording, samples = read(tmp_path / "a.wav")
    assert recording.centre_hz == 868.1e6
    np.testing.assert_allclose(samples, SAMPLES, atol=1e-6)


@pytest.mark.parametrize("name", ["a", "a.sigmf-meta", "a.sigmf-data", "packed.sigmf"])
def test_sigmf_is_read_by_any_of_its_names(tmp_path, name):
    write_sigmf(tmp_path)
    with tarfile.open(tmp_path / "packed.sigmf", "w") as archive:
        for member in ("a.sigmf-data", "a.sigmf-meta"):
            archive.add(tmp_path / member, f"a/{member}")
    recording, samples = read(tmp_path / name)
    assert (recording.sample_rate, recording.centre_hz) == (96e3, 868.1e6)
    assert recording.started.isoformat() == "2026-01-02T03:04:05+00:00"
    np.testing.assert_allclose(samples, SAMPLES, atol=1e-4)


def test_sigmf_header_bytes_are_skipped_and_a_flag_overrules_the_file(tmp_path):
    write_sigmf(tmp_path, META | {"captures": [{"core:header_bytes": 3}]}, b"abc")
    recording, samples = read(tmp_path / "a", sample_rate=1e6)
    assert recording.sample_rate == 1e6
    np.testing.assert_allclose(samples, SAMPLES, atol=1e-4)


@pytest.mark.parametrize(
    ("meta", "message"),
    [
        ([], "no .global"),
        ({"global": {"core:datatype": "rf32_le"}}, "must be complex"),
        ({"global": {"core:sample_rate": "fast"}}, "core:sample_rate must be a number"),
        ({"global": {"core:num_channels": 2}}, "several channels"),
        ({"global": {}, "captures": [1]}, "list of objects"),
        ({"global": {}}, "give --sample-rate"),
    ],
)
def test_bad_metadata_is_named(tmp_path, meta, message):
    write_sigmf(tmp_path, meta)
    with pytest.raises(HopweaveError, match=message):
        read(tmp_path / "a")


@pytest.mark.parametrize("name", ["cf32", "ci16", "ci8", "cu8"])
@pytest.mark.parametrize("samples", [SAMPLES, 3 * SAMPLES, 0.02 * noise(40_000) + 0.03])
def test_a_raw_files_format_is_told_from_its_bytes(name, samples):
    assert likely_format(SampleFormat.parse(name).encode(samples)[: 1 << 16]).name == name


def test_a_gqrx_name_gives_the_rate_and_the_centre(tmp_path):
    SAMPLES.tofile(path := tmp_path / "gqrx_20260102_030405_868100000_1800000_fc.raw")
    recording, _ = read(path)
    assert (recording.sample_rate, recording.centre_hz) == (1.8e6, 868.1e6)


def test_values_that_are_no_numbers_become_zeros():
    stored = np.array([np.nan, 1, np.inf, -3e38], np.float32).tobytes()
    assert CF32.decode(stored).tolist() == [1j, 0]


def test_a_wav_cut_anywhere_gives_its_whole_samples_or_a_clear_error(tmp_path):
    scipy.io.wavfile.write(path := tmp_path / "a.wav", 48_000, (STEREO[:5] * 2**15).astype("i2"))
    whole = path.read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        if size < 44:
            with pytest.raises(HopweaveError, match="WAV"):
                read(path)
        else:
            assert len(read(path)[1]) == (size - 44) // 4


def test_a_mono_wav_is_refused(tmp_path):
    scipy.io.wavfile.write(tmp_path / "a.wav", 48_000, STEREO[:, 0].copy())
    with pytest.raises(HopweaveError, match="two channels"):
        read(tmp_path / "a.wav")
