"""Multisines against closed forms, and a rectifier by tones against a power law and measured curves."""

import numpy as np
import pytest

from optimizer import Harvester
from radio.errors import SettingError
from radio.nodes.server.charging_waveform import beam_samples
from radio.phy import ofdm
from radio.power import tones
from radio.power.rectifier import Rectifier, Waveform, best_tones
from radio.wire import Record

INPUT_W = np.geomspace(1e-6, 1e-3, 31)


def law_w(input_w, moment):
    """A straight line in decibels against the moment's logarithm. Peaks gain under 30 uW, and lose above."""
    return 0.1 * input_w * moment ** (-0.1 * np.log(input_w / 3e-5))


def by_law(*counts, voltages_v=()):
    moments = [*map(tones.multisine_moment, counts)]
    curves = [Harvester(INPUT_W, law_w(INPUT_W, m) / v) for m in moments for v in voltages_v or [1]]
    return Rectifier(voltages_v, curves, [*map(Waveform, counts, moments)])


def covariance_of(rank, antennas=4, seed=0):
    """With one watt at each antenna."""
    factor = np.random.default_rng(seed).normal(size=(antennas, rank, 2)) @ [1, 1j]
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.conj().T


@pytest.mark.parametrize("count", [1, 2, 3, 16, 64])
def test_a_multisine_has_the_closed_forms_and_lies_among_the_subcarriers(count):
    samples = tones.multisine(count)
    power = np.abs(samples) ** 2
    assert power.mean() == pytest.approx(1)
    assert power.max() == pytest.approx(count) == tones.peak_to_average(count)
    assert tones.fourth_moment(1e-9 * samples) == pytest.approx((2 * count**2 + 1) / (3 * count))
    assert tones.multisine_moment(count) == pytest.approx(np.mean(power**2))
    bins = np.flatnonzero(np.abs(np.fft.fft(samples)) > 1e-6)
    assert len(bins) == count == np.ptp(bins) + 1
    assert 2 <= bins[0] / len(samples) * ofdm.FFT_SIZE <= bins[-1] / len(samples) * ofdm.FFT_SIZE <= 25


def test_noise_has_the_moment_of_ofdm_and_silence_that_of_a_tone():
    noise = np.random.default_rng(0).normal(size=(100_000, 2)) @ [1, 1j]
    assert tones.fourth_moment([noise, 0 * noise]) == pytest.approx([tones.OFDM_MOMENT, 1], rel=0.02)


def test_tones_that_cannot_be_made_are_refused():
    with pytest.raises(SettingError, match="from 1 to 64, not 0"):
        tones.multisine(0)
    with pytest.raises(SettingError, match="80 samples is too short for 32 tones"):
        tones.multisine(32, 80)


def test_a_delay_by_a_fraction_of_a_sample_is_that_of_the_tones_themselves():
    times = np.arange(tones.PERIOD) - np.array([[0.4], [-2.7]])
    expected = sum(np.exp(2j * np.pi * (25 + k) * times / tones.PERIOD) for k in range(4)) / 2
    assert tones.delayed(np.tile(tones.multisine(4), (2, 1)), [0.4, -2.7]) == pytest.approx(expected)


@pytest.mark.parametrize("count", [1, 2, 5, 63])
@pytest.mark.parametrize(("rank", "antennas"), [(1, 1), (1, 4), (2, 4), (4, 4), (7, 16), (200, 64)])
def test_a_beam_has_its_covariance_and_stays_under_the_bound_on_its_peaks(count, rank, antennas):
    covariance = covariance_of(rank, antennas)
    samples, share = beam_samples(covariance, count, 1e4)
    assert share == 1
    assert np.allclose(samples @ samples.conj().T / samples.shape[1], covariance)
    bounds_w = tones.peaks_w(covariance, count)
    assert (np.abs(samples.T) ** 2 <= bounds_w * (1 + 1e-9)).all()
    if rank <= count:
        assert bounds_w == pytest.approx(count)
        assert beam_samples(covariance, count, count).power_share == 1


def test_the_moment_of_several_beams_is_from_a_tones_share_to_that_of_one_beam():
    samples = beam_samples(np.eye(4), 16, 16).samples
    alone, mixed = tones.fourth_moment([samples[0], samples.sum(0)])
    assert alone == pytest.approx(tones.multisine_moment(16))
    assert 1 < mixed < alone / 2


def test_tones_that_do_not_fit_are_refused_with_the_headroom_that_mends_it():
    with pytest.raises(SettingError, match=r"server.headroom_db to 12.1 .* by 6.1 dB. Or send at most 3"):
        beam_samples(covariance_of(1), 16, 10**0.6)
    assert beam_samples(covariance_of(1), 16, 10**1.21).power_share == 1
    assert [tones.headroom_db_for(count) for count in (1, 4, 10, 64)] == [0, 6.1, 10, 18.1]


def test_more_beams_than_tones_are_scaled_down_to_fit():
    samples, share = beam_samples(covariance_of(4), 1, 1.5)
    assert np.abs(samples).max() ** 2 == pytest.approx(1.5, rel=0.01)
    assert share < 1
    assert np.allclose(samples @ samples.conj().T / samples.shape[1], share * covariance_of(4))


def test_no_power_is_silence():
    assert not beam_samples(np.zeros((2, 2)), 8, 1.0).samples.any()


@pytest.mark.parametrize("voltages_v", [(), (1.0, 2.0)])
def test_between_the_measured_waveforms_a_power_law_is_recovered(voltages_v):
    rectifier, moments = by_law(1, 4, 32, voltages_v=voltages_v), np.geomspace(1, 21, 9)
    expected_w = law_w(INPUT_W[5:], moments[:, None])
    assert rectifier.output_w(INPUT_W[5:], 1.0, moments[:, None]) == pytest.approx(expected_w, rel=0.01)
    each_w = [rectifier.for_moment(moment).at(1.0)(INPUT_W[5:]) for moment in moments]
    assert np.array(each_w) == pytest.approx(expected_w, rel=0.015)
    assert rectifier.for_moment(5.0) is rectifier.for_moment(5.001)
    assert rectifier.name_curve(5).startswith("a curve between those of 4 tones and 32 tones")
    assert rectifier.tones == (1, 4, 32)


def test_outside_the_measured_waveforms_the_effect_is_unknown_and_the_nearest_is_used():
    rectifier = by_law(4, 16)
    assert [rectifier.knows(moment) for moment in (1, 2.75, 10.7, 20)] == [False, True, True, False]
    assert rectifier.for_moment(1).curves == rectifier.curves[:1]
    assert rectifier.for_moment(50).curves == rectifier.curves[1:]
    assert rectifier.name_curve(50) == "the curve of 16 tones"
    plain = Rectifier((), rectifier.curves[:1])
    assert plain.for_moment(8) is plain
    assert not plain.knows(1)
    assert best_tones(plain, 1e-6, 64) == 1


def test_a_curve_that_gives_nothing_does_not_silence_its_neighbour():
    curves = Harvester([1e-6, 1e-5, 1e-4], [0, 0, 1e-5]), Harvester([1e-6, 1e-5, 1e-4], [0, 1e-6, 1e-5])
    rectifier = Rectifier((), curves, [Waveform(1, 1.0), Waveform(16, 10.0)])
    outputs_w = rectifier.output_w(1e-5, 1.0, np.array([1, 3, 9.9, 10]))
    assert outputs_w[[0, 2, 3]] == pytest.approx([0, 1e-6, 1e-6], rel=0.03)
    assert 0 < outputs_w[1] < 0.5e-6
    assert rectifier.output_w(1e-6, 1.0, 3) == 0


def test_the_best_number_of_tones_depends_on_the_level_and_fits():
    rectifier = by_law(1, 4, 32)
    assert [best_tones(rectifier, 3e-6, most) for most in (64, 32, 10, 3, 1)] == [32, 32, 10, 3, 1]
    assert best_tones(rectifier, 3e-4, 64) == 1
    assert best_tones(rectifier, [3e-4, 3e-6], 64) == 32
    assert best_tones(rectifier, 1e-9, 64) == 1


def test_waveforms_travel_in_a_message():
    class Holder(Record):
        rectifier: Rectifier

    sent = Holder(rectifier=by_law(1, 4))
    sent.rectifier.for_moment(2)
    assert Holder.model_validate_json(sent.model_dump_json()) == sent


@pytest.mark.parametrize("left_out", [4, 16])
def test_a_measured_curve_that_is_left_out_is_predicted(shared_data, left_out):
    """The inputs are -27, -26, and -24 to -5 dBm. At the first two, one tone gives under 5 nW."""
    rows = np.loadtxt(shared_data / "rectifier_by_tones.csv", delimiter=",", skiprows=1).reshape(4, -1, 4)
    (hidden,), kept = rows[rows[:, 0, 0] == left_out], rows[rows[:, 0, 0] != left_out]
    input_w = 1e-3 * 10 ** (hidden[:, 2] / 10)
    rectifier = Rectifier(
        (), [Harvester(input_w, 1e-6 * own[:, 3]) for own in kept], [Waveform(*own[0, :2]) for own in kept]
    )
    errors_db = 10 * np.log10(rectifier.for_moment(hidden[0, 1]).at(1.0)(input_w) / (1e-6 * hidden[:, 3]))
    assert np.sqrt(np.mean(errors_db[2:] ** 2)) < 0.35
    assert np.sqrt(np.mean(errors_db**2)) < {4: 0.55, 16: 0.5}[left_out]
