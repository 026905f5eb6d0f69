import pytest

from hopweave_sim.files.choices import Choices
from hopweave_sim.files.traffic import read_traffic


@pytest.fixture
def write(tmp_path):
    """Save text or bytes exactly as given, and return the path."""

    def save(content, name="input.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(write):
    """Read text as a traffic log."""

    def from_text(content, region=None, origin=None, data_rate=None, **choices):
        return read_traffic(
            write(content),
            region=region,
            origin=origin,
            data_rate=data_rate,
            choices=Choices(**choices),
        )

    return from_text
