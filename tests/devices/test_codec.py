import struct

import numpy as np
import pytest

import codesign as cs

PLANT = cs.Plant(
    A=np.eye(2),
    C=np.eye(2),
    w_rms=0.01,
    v_rms=0.01,
    dt=600,
    outputs=["t", "lux"],
    states=["t", "lux"],
    ranges={"t": (-40, 85)},
)


@pytest.fixture(scope="module")
def codec():
    return cs.Codec(cs.design_max_delta(PLANT, 0.5))


@pytest.mark.parametrize(
    ("message", "payload"),
    [
        ([-40, 1.5], b"\0\0\0" + struct.pack(">f", 1.5)),
        ([85, -2], b"\xff\xff\xfb" + struct.pack(">f", -2)),
        ([np.nan, np.nan], b"\xff\xff\xff\x7f\xc0\0\0"),
        ([np.inf, np.inf], b"\xff\xff\xfe\x7f\x80\0\0"),
    ],
)
def test_the_bytes(codec, message, payload):
    assert codec.encode(message) == payload
    np.testing.assert_allclose(codec.decode(payload), message, rtol=1e-15)


@pytest.mark.parametrize("message", [[85.000001, 1e39], [-9999, -1e308], [1e308, -np.inf]])
def test_what_does_not_fit_is_flagged(codec, message):
    assert codec.decode(codec.encode(message)).tolist() == [np.inf, np.inf]


@pytest.mark.parametrize("sensor", ["adaptive", "model"])
def test_a_radio_design_makes_an_exact_round_trip(sensor):
    design = cs.design_max_delta(PLANT, 0.5, sensor=sensor, link=cs.Link(radio=cs.LoRaWAN(7)))
    node, codec = cs.OnlineSensor(PLANT, design.trigger), cs.Codec(design)
    walk = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
    messages = [node.step(y) for y in walk]
    assert np.isfinite(messages).sum() > 100
    np.testing.assert_array_equal([codec.decode(codec.encode(m)) for m in messages], messages)


def test_any_bytes_give_a_message_or_our_error(codec):
    rng, refused = np.random.default_rng(1), 0
    for _ in range(2000):
        size = rng.choice([7, 7, 7, rng.integers(12)])
        payload = bytes(rng.choice([255, 255, 253, 127, rng.integers(256)], size).tolist())
        try:
            message = codec.decode(payload)
        except cs.InputError:
            refused += 1
            assert size != 7 or payload[:3] in (b"\xff\xff\xfc", b"\xff\xff\xfd")
        else:
            np.testing.assert_array_equal(codec.decode(codec.encode(message)), message)
    assert 200 < refused < 1000


def test_bad_arguments_are_named(codec):
    with pytest.raises(cs.InputError, match="payload must be bytes"):
        codec.decode("fffffe")
    with pytest.raises(cs.InputError, match="3 values; expected 2"):
        codec.encode([1, 2, 3])
    with pytest.raises(cs.InputError, match="design must be"):
        cs.Codec(PLANT)
