"""Power transfer, for a bench with rectennas. Each test rests on those above it."""

import numpy as np
import pytest

import wpaircomp
from wpaircomp.scenario.loading import load_scenario

pytestmark = pytest.mark.slow

_QUICK = {"settle_s": 0.04, "reading_s": 0.02}
VIRTUAL = {
    "radio": {"backend": "virtual-pluto", "sample_rate_hz": 600e3},
    "server": {"antennas": 2},
    "impairments": {"host_latency_s": 0.02},
    "link": {"max_stream_offset_s": 0.004},
    "bench": {
        "rectennas": [_QUICK, {"meter": "/dev/ttyACM0", "load_ohm": 1e4, "latency_s": 0.005, **_QUICK}]
    },
}


@pytest.fixture(scope="module")
def charger(source, transmitting):
    if not isinstance(source, dict) and not load_scenario(source, {}).bench.rectennas:
        pytest.skip("the bench has no rectennas")
    with wpaircomp.Charger(VIRTUAL if isinstance(source, dict) else source, transmit=True) as charger:
        yield charger


@pytest.fixture(scope="module")
def beams(charger):
    return charger.find_beams()


def mean_w(charger, beam):
    charger.hold(beam)
    return np.mean([charger.read() for _ in range(3)], axis=0)


def test_some_beam_wakes_every_rectenna(charger, beams):
    assert not [text for text in charger.warnings if "woke" in text]


def test_the_dc_follows_the_power(charger, beams, record):
    for number, name in enumerate(charger.rectennas):
        dark_w, half_w, full_w = (mean_w(charger, scale * beams[number])[number] for scale in (0, 0.7, 1))
        record(f"{name}: dc_w", full_w)
        assert abs(dark_w) < 0.1 * full_w, "raise settle_s, or look for another transmitter"
        assert half_w < 0.95 * full_w, "the amplifier or the rectifier saturates"


def test_each_beam_beats_one_antenna_alone(charger, record):
    if charger.antennas == 1:
        pytest.skip("one antenna forms no beam")
    beams = charger.find_beams()  # afresh, since the radios drift
    aimed_w = np.array([mean_w(charger, beam)[number] for number, beam in enumerate(beams)])
    alone_w = np.max([mean_w(charger, beam) for beam in np.eye(charger.antennas)], axis=0)
    record("least_dc_over_one_antenna", float((aimed_w / np.maximum(alone_w, 1e-12)).min()))
    assert (aimed_w > 1.1 * alone_w).all()
