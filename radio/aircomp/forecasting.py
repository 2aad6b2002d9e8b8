"""From the soundings to the channels that a design or a payload will meet.

A sounding measures `H_k(t, f) exp(-j θ_k(t))` with a delay and noise, where θ_k is the carrier phase that
sensor k reports. With θ_k and the delay taken out, only the room's motion is left, which `prediction`
extrapolates.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from radio.aircomp.prediction import DEPTH, History, Predictor, bridge
from radio.aircomp.settings import LinkSettings
from radio.aircomp.soundings import Estimate, Sounding
from radio.phy import ofdm, pilots
from radio.wire import Record

_PAYLOAD, _DESIGN = 0, 1
_SHAPE_THRESHOLD = 2.0  # times its noise, under which a predicted change of shape is ignored
_DELAY_JUMP = 0.7  # samples between two soundings, which is a lost sample and no motion
_DOPPLER_STRIDE, _DOPPLER_MEMORY = 4, 15  # soundings between its estimates, and estimates in its mean


@dataclass(frozen=True)
class Forecast:
    """The channels of some sensors at one moment, without their oscillators' phases. Arrays are by sensor."""

    sensors: list[int]
    soundings: list[Sounding]
    """Each one's latest."""
    uplink: np.ndarray
    downlink: np.ndarray
    """(sensors, N, M), as means over the band."""
    uplink_variance: np.ndarray
    """Of each entry: from the pilots' noise, or from the prediction if that is worse."""
    pilot_variance: np.ndarray
    """From the pilots' noise alone."""
    motion_variance: np.ndarray
    downlink_variance: np.ndarray
    """From the prediction alone, so zero without it."""
    responses: np.ndarray
    """(sensors, subcarriers, N, M): the uplink without its delay."""
    delays: np.ndarray


class Motion(Record):
    """How the uplink has been moving, over the last second or so. Powers are relative to the channels'."""

    doppler_hz: float
    """The rms shift."""
    change: float
    """From a sounding to its payload, which would be the error without prediction."""
    prediction_error: float


class Forecaster:
    """Without prediction, a forecast is the last sounding."""

    def __init__(self, settings: LinkSettings) -> None:
        self._settings = settings
        self._estimates: dict[int, Estimate] = {}
        self._known: dict[int, Estimate] = {}  # each sensor's last, even if it has since missed a sounding
        self._squared_turn: float | None = None
        timetable = settings.timetable
        self._tracks = timetable.overlapping and settings.sounding_interval == 1
        if not self._tracks:
            return
        sounded, length = timetable.uplink_pilots.centre, timetable.length
        # A design is first used when the solver is done, and then for as long again.
        standing = 1.5 * math.ceil(timetable.delays.solver / length)
        slots = timetable.payload, timetable.energy or timetable.payload
        payload, energy = ((slot.centre - sounded) / length for slot in slots)
        harvest = max(energy - timetable.energy_lag, 0.5)
        links = settings.server_antennas * settings.sensor_antennas
        self._uplink = History(
            settings.sensors, links, [Predictor(payload, 2), Predictor(payload + standing, 5)]
        )
        self._downlink = History(
            settings.sensors, links, [Predictor(harvest, 3), Predictor(energy + standing, 7)]
        )
        self._responses = np.zeros((settings.sensors, DEPTH, ofdm.SUBCARRIERS * links), np.complex64)
        self._newest = 0  # its row in `_responses`, which is a ring
        self._first_delays = np.zeros(settings.sensors)

    def forget(self) -> None:
        """The server's own chains have new phases. What was learnt of the motion still holds."""
        self._known = {}

    def observe(self, estimates: dict[int, Estimate]) -> None:
        """Once in every cycle."""
        self._estimates = estimates
        sensors = list(estimates)
        self._latest = responses, downlink, delays = self._without_oscillators()
        if not self._tracks:
            return
        for sensor, estimate in estimates.items():
            if not _continues(self._known.get(sensor), estimate):
                self._uplink.forget(sensor)
                self._downlink.forget(sensor)
                self._first_delays[sensor] = estimate.delay_samples
        self._known |= estimates
        links = math.prod(downlink.shape[1:])
        self._downlink.observe(sensors, downlink.reshape(-1, links))
        gaps = self._uplink.observe(sensors, responses.mean(axis=1).reshape(-1, links))

        # Each sounding finds its own delay, so they are kept against one that stays the same.
        responses = responses * ofdm.delay_ramp(delays - self._first_delays[sensors])[..., None, None]
        self._newest = (self._newest - 1) % DEPTH
        self._responses[sensors, self._newest] = responses.reshape(-1, ofdm.SUBCARRIERS * links)
        for place in np.flatnonzero(gaps):
            rows = (self._newest + np.arange(gaps[place] + 2)) % DEPTH
            recent = self._responses[sensors[place], rows]
            bridge(recent, gaps[place])
            self._responses[sensors[place], rows] = recent
        if self._newest % _DOPPLER_STRIDE == 0 and (turn_rad := self._uplink.rms_turn_rad()) is not None:
            before = turn_rad**2 if self._squared_turn is None else self._squared_turn
            self._squared_turn = before + (turn_rad**2 - before) / _DOPPLER_MEMORY

    def _without_oscillators(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The responses, the downlink and the delays of the synchronised sensors."""
        shape = (self._settings.server_antennas, self._settings.sensor_antennas)
        estimates = self._estimates.values()
        responses = [one.response * cmath.exp(1j * one.sounding.pilot_phase_rad) for one in estimates]
        downlink = [
            one.sounding.downlink * cmath.exp(1j * one.sounding.downlink_phase_rad) for one in estimates
        ]
        return (
            np.reshape(responses, (-1, ofdm.SUBCARRIERS, *shape)),
            np.reshape(downlink, (-1, *shape)),
            np.array([one.delay_samples for one in estimates]),
        )

    def for_payload(self, sensors: list[int], noise_w: float) -> Forecast:
        """The uplink at this round's payload, and the downlink at the power transfer that pays for it."""
        return self._forecast(_PAYLOAD, sensors, noise_w)

    def for_design(self, sensors: list[int], noise_w: float) -> Forecast:
        """Halfway through the time in which a design begun now will stand."""
        return self._forecast(_DESIGN, sensors, noise_w)

    def _forecast(self, which: int, sensors: list[int], noise_w: float) -> Forecast:
        soundings = [self._estimates[sensor].sounding for sensor in sensors]
        places = np.searchsorted(list(self._estimates), sensors)
        responses, downlink, delays = (part[places] for part in self._latest)
        uplink = responses.sum(axis=1) / ofdm.SUBCARRIERS
        pilot_w = np.array([sounding.pilot_power_w for sounding in soundings])
        variance = noise_w / (pilots.REPEATS * ofdm.SUBCARRIERS * pilot_w)
        motion_variance = downlink_variance = np.zeros(len(sensors))
        if self._tracks:
            # Even without prediction, the sensors must be able to pay for what they are told to send.
            down = self._downlink.predict(which, sensors, hold=not self._settings.predicts)
            downlink, downlink_variance = down.gains.reshape(downlink.shape), down.variances
        if self._settings.predicts:
            up = self._uplink.predict(which, sensors)
            responses = responses + (up.gains.reshape(uplink.shape) - uplink)[:, None]
            if which == _PAYLOAD:
                responses += self._change_of_shape(sensors, up.weights, responses, delays)
            uplink = up.gains.reshape(uplink.shape)
            motion_variance = self._uplink.predict(_PAYLOAD, sensors).variances if which else up.variances
        return Forecast(
            sensors,
            soundings,
            uplink,
            downlink,
            np.maximum(variance, motion_variance),
            variance,
            motion_variance,
            downlink_variance,
            responses,
            delays,
        )

    def _change_of_shape(
        self, sensors: list[int], weights: np.ndarray, responses: np.ndarray, delays: np.ndarray
    ) -> np.ndarray:
        """What moving echoes will add to `responses`, which have the predicted means and the present shapes.

        The weights magnify noise, and MMSE combining cannot undo an error that differs across the band. So
        only what stands out from that noise is kept, which in a flat channel is nothing.
        """
        rolled = np.zeros((len(self._responses), 1, DEPTH), np.complex64)
        rolled[sensors, 0] = np.roll(weights, self._newest, axis=1)
        predicted = (rolled @ self._responses)[sensors].reshape(responses.shape)
        change = (
            predicted * ofdm.delay_ramp(self._first_delays[sensors] - delays)[..., None, None] - responses
        )
        change -= change.sum(axis=1, keepdims=True) / ofdm.SUBCARRIERS
        flat = change.reshape(len(sensors), -1)
        noise = np.vecdot(weights, weights).real * [self._estimates[k].shape_variance for k in sensors]
        powers = np.maximum(np.vecdot(flat, flat).real / flat.shape[1], 1e-300)
        return change * np.maximum(1 - _SHAPE_THRESHOLD * noise / powers, 0)[:, None, None, None]

    def motion(self) -> Motion | None:
        if self._squared_turn is None or (errors := self._uplink.predictors[_PAYLOAD].errors)[0] == np.inf:
            return None
        return Motion(
            doppler_hz=math.sqrt(self._squared_turn) / (math.tau * self._settings.cycle_s),
            change=errors[0],
            prediction_error=errors.min() if self._settings.predicts else errors[0],
        )


def _continues(before: Estimate | None, estimate: Estimate) -> bool:
    """Whether two soundings of a sensor came through the same chains with the same timing."""
    return (
        before is not None
        and before.sounding.epoch == estimate.sounding.epoch
        and before.sounding.advance == estimate.sounding.advance
        and abs(before.delay_samples - estimate.delay_samples) < _DELAY_JUMP
    )
