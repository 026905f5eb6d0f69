import numpy as np
import pytest

from hopweave.v1 import forwarding_pb2
from hopweave.wire.forwarding import Orders
from hopweave.wire.soft import SoftAsks, SoftValues, pack_llrs, unpack_llrs
from hopweave.wire.table import MalformedError
from tests.support.packets import sample


def test_the_examples_of_the_specification():
    symbols = np.zeros((1, 50), np.complex64)
    symbols[0, :4] = 0.7 - 1.4j, -0.6 + 0.1j, 5 - 5j, 1.3 + 0.8j
    values = SoftValues.of_symbols(np.array([7]), np.array([0]), np.ones(1), symbols)
    assert (values.level[0], values.symbols[0].tobytes().hex()) == (0, "3a87d1" + "00" * 35)
    assert pack_llrs(np.array([[2.0, -0.5, 0.1, -30]])).tobytes().hex() == "490f"


@pytest.mark.parametrize("sinr", [0.1, 1, 30])
def test_three_bits_keep_over_nine_tenths_of_a_symbols_power(sinr):
    parts = np.random.default_rng(0).standard_normal((40, 100), np.float32)
    symbols = (parts * np.float32(np.sqrt((1 + 1.23 * sinr) / 2))).view(np.complex64)
    message = forwarding_pb2.SoftValues()
    SoftValues.of_symbols(np.arange(40), np.arange(40), np.full(40, sinr), symbols).write(message)
    error = SoftValues.read(message).unpack_symbols() - symbols
    assert np.var(error) < 0.06 * np.var(symbols)


def test_llrs_keep_their_sign_and_roughly_their_size():
    llrs = np.linspace(-7, 7, 48)[None]
    assert unpack_llrs(pack_llrs(llrs)) == pytest.approx(llrs, abs=0.25, rel=0.25)


def test_an_ask_has_a_mask_of_whole_bytes_for_each_packet():
    orders = Orders.concatenate([sample(0, 58).order(1), sample(1, 4).order(2)])
    wanted, message = np.zeros((2, 129), bool), forwarding_pb2.SoftAsks()
    wanted[0, [0, 30, 31]], wanted[1, 1] = True, True
    SoftAsks(orders, wanted).write(message)
    assert message.wanted.hex() == "8000000240"
    assert np.argwhere(SoftAsks.read(message).wanted).tolist() == [[0, 0], [0, 30], [1, 1]]
    message.wanted += b"\0"
    with pytest.raises(MalformedError):
        SoftAsks.read(message)
