"""Known leakages and images are imposed on waveforms, and found again."""

import numpy as np
import pytest

from radio.phy import ofdm, pilots
from radio.phy.imbalance import SmallUnknowns, cancel_image, image_equations, image_gains


def with_image(samples, image):
    return samples + image[:, None] * samples.conj()


def test_both_ends_images_are_told_apart_on_links_of_different_phases(gaussian):
    links, tx_image, rx_image = gaussian(4, 3), 0.02 * gaussian(4), 0.02 * gaussian(3)
    sent = pilots.downlink(4)
    arriving = links.T @ with_image(ofdm.modulate(sent * ofdm.delay_ramp(1.3)), tx_image)
    received = ofdm.demodulate(with_image(arriving + 1e-3 * gaussian(*arriving.shape), rx_image))

    fit = pilots.fit_downlink(received)
    gains, variance = image_gains(received, sent, fit.response.conj(), fit.delay_samples)
    images = SmallUnknowns(7)
    images.update(np.arange(7), image_equations(fit.gains.conj()), gains.ravel(), variance)
    np.testing.assert_allclose(images.values, np.r_[tx_image, rx_image], atol=2e-3)


def test_cancelling_leaves_the_square_of_an_image(gaussian):
    samples, image = gaussian(2, 100), np.array([0.03j, -0.02])
    left = cancel_image(with_image(samples, image), image) - samples
    np.testing.assert_allclose(left, -(np.abs(image[:, None]) ** 2) * samples, atol=1e-12)


def test_what_is_forgotten_is_learnt_anew_and_the_rest_is_kept(gaussian):
    truth, unknowns, every = 0.03 * gaussian(3), SmallUnknowns(3), np.arange(3)
    matrix = gaussian(6, 3)
    unknowns.update(every, matrix, matrix @ truth, 1e-10)
    truth[0] = 0.05
    unknowns.forget(every[:1])
    assert unknowns.values[0] == 0
    unknowns.update(every, matrix[:1], matrix[:1] @ truth, 1e-10)
    assert unknowns.values == pytest.approx(truth, abs=1e-5)
