"""The noise and the DC offset of the receivers, and the noise of the server's transmitters."""

import math
from dataclasses import dataclass

import numpy as np

from radio.devices.device import clips
from radio.units import w_to_dbm
from wpaircomp.bench.characterisation import spectra
from wpaircomp.bench.characterisation.sounding import PERIOD
from wpaircomp.bench.characterisation.spectra import Estimate
from wpaircomp.bench.characterisation.surveyed_rig import CAPTURE, HEADROOM_DB, SurveyedRig
from wpaircomp.errors import RunError

_GAIN_STEPS = 5  # the ends give the two noises, and the rest show whether that model fits
_TX_CAPTURE = 6 * CAPTURE  # long, since the transmitters add only a little to the receivers' own noise
_LEAST_ADDED = 0.06  # of the receivers' noise, which captures of that length can tell from none


@dataclass(frozen=True)
class ReceiverNoise:
    full_scales_w: np.ndarray
    densities_w: np.ndarray
    """Both are (gain steps, ports). The density is NaN where the receiver clipped."""
    thermal_w: list[Estimate]
    floor: list[Estimate]
    dc: list[Estimate]
    """The last two are in full-scale units."""


def measure_receiver_noise(bench: SurveyedRig) -> ReceiverNoise:
    """With every transmitter muted, from the lowest gain to the highest."""
    rig = bench.rig
    rig.set_tx_full_scale(-math.inf)
    ends_dbm = []  # at the lowest gain, and at the highest
    for level_dbm in (math.inf, -math.inf):
        rig.set_rx_full_scales(dict.fromkeys(rig.rows, level_dbm))
        ends_dbm.append(w_to_dbm(float(np.median(rig.rx_full_scale)) ** 2))
    steps = [_listen_at(bench, level_dbm) for level_dbm in np.linspace(ends_dbm[0], ends_dbm[1], _GAIN_STEPS)]
    full_scales_w, densities_w, dc = np.transpose(steps, (1, 0, 2))
    thermal_w, floor, offsets = [], [], []
    for n, port in enumerate(rig.ports):
        clean = np.isfinite(densities_w[:, n])
        if clean.sum() < 2:
            raise RunError(f"{port} clips while the bench is silent: something else is sending on this band")
        thermal, own = spectra.split_noise(full_scales_w[clean, n], densities_w[clean, n])
        thermal_w.append(thermal)
        floor.append(own)
        # Without noise to dither it, rounding hides or adds half a step.
        offsets.append(Estimate(float(np.median(dc[clean, n])), 3 * spectra.ROUNDING_POWER))
    return ReceiverNoise(full_scales_w, densities_w, thermal_w, floor, offsets)


def _listen_at(bench: SurveyedRig, level_dbm: float) -> np.ndarray:
    """(3, ports): the full scale and the noise's density in watts, and the power of DC over full scale."""
    rig = bench.rig
    rig.set_rx_full_scales(dict.fromkeys(rig.rows, level_dbm - 0.01))  # lest rounding take the next step up
    heard, scale = bench.exchange(bench.silence(CAPTURE)), rig.rx_full_scale.astype(float)
    densities_w = np.array([spectra.noise_density(row) for row in heard])
    densities_w[clips(heard, scale, 1)] = np.nan
    return np.array([scale[:, 0] ** 2, densities_w, np.abs(heard.mean(axis=1) / scale[:, 0]) ** 2])


def measure_transmitter_noise(bench: SurveyedRig) -> Estimate:
    """The density at one of the server's ports, in full-scale units, from what it adds to its receivers."""
    return spectra.pool([_noise_of(bench, name) for name in bench.rig.rows if bench.is_server(name)])


def _noise_of(bench: SurveyedRig, radio: str) -> Estimate:
    """The server listens while that radio sends zeros at its working gain, and again while it is muted."""
    rig = bench.rig

    def listen(count: int) -> np.ndarray:
        return bench.exchange(bench.silence(count))[bench.server]

    gains = bench.links.gain[rig.rows[radio]].sum(axis=0)
    rig.set_rx_headroom(bench.turn_on(radio) ** 2 * gains, -10.0)  # only its faint carrier leaks
    full_scale_w = float(rig.tx_full_scale[rig.rows[radio][0], 0]) ** 2
    peaks_w = np.zeros(len(rig.ports))
    peaks_w[bench.server] = np.abs(listen(PERIOD)).max(axis=1) ** 2
    rig.set_rx_headroom(peaks_w, HEADROOM_DB)
    sending = listen(_TX_CAPTURE)
    rig.set_tx_full_scale(-math.inf)
    muted = listen(_TX_CAPTURE)
    added_w, before_w = np.sum(list(map(spectra.added_noise, sending, muted)), axis=0).tolist()
    return Estimate(added_w, _LEAST_ADDED * before_w).over(full_scale_w * float(gains[bench.server].sum()))
