"""The model's oscillators: how they wander and jitter, and what each sensor knows of its own.

ψ_k(t) is the phase of the server's carrier against that of sensor k. The sensor hears the downlink turned by
ψ_k, and the server hears the uplink turned by -ψ_k. A crystal's steady offset is left out, since a sensor
tunes it away.
"""

import math

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.phy import beacon, ofdm, pilots
from radio.phy.phase_tracking import LEAST_BEACON_STRENGTH, CarrierPhase
from radio.phy.timetable import FRAME
from radio.sim.fading import Fading
from radio.sim.profiles import WANDER_CARRIER_HZ
from radio.sim.ramps import Ramps
from radio.sim.world import World

_STEP = FRAME // 5  # samples, over which a straight line misses the wander by far less than the jitter
_STEPS_AT_ONCE = 1000


class Wander:
    """The phase and the frequency of each node's oscillator are random walks, and the frequency ramps."""

    def __init__(self, world: World, start: int, rng: np.random.Generator) -> None:
        impairments, self._step_s = world.impairments, _STEP / world.sample_rate_hz
        variances = impairments.phase_wander_rad2_per_s, impairments.frequency_wander_hz2_per_s
        self._deviations = (
            np.sqrt(np.multiply(variances, self._step_s)) * world.carrier_hz / WANDER_CARRIER_HZ
        )
        self._rng = rng
        self._start = start
        self._ramps = Ramps(1 + len(world.sensor_radios), impairments, world.carrier_hz, rng)  # server first
        # A sensor that locks now tunes away what has ramped so far.
        self._frequencies_hz = -self._ramps.offsets_hz(start / world.sample_rate_hz)
        self._phases_rad = np.zeros((1, len(world.sensor_radios)))

    def phases_rad(self, times: float | np.ndarray) -> np.ndarray:
        """ψ, (..., K) for times (...)."""
        steps, shares = np.divmod((np.asarray(times) - self._start) / _STEP, 1)
        while len(self._phases_rad) < steps.max() + 2:
            self._walk_on()
        before, after = (self._phases_rad[steps.astype(int) + later] for later in (0, 1))
        return before + shares[..., None] * (after - before)

    def _walk_on(self) -> None:
        draws = self._rng.standard_normal((2, _STEPS_AT_ONCE, len(self._frequencies_hz)))
        phase_steps_rad, frequency_steps_hz = self._deviations[:, None, None] * draws
        frequencies_hz = self._frequencies_hz + np.cumsum(frequency_steps_hz, axis=0)
        self._frequencies_hz = frequencies_hz[-1]
        steps = self._start / _STEP + len(self._phases_rad) + np.arange(_STEPS_AT_ONCE)
        frequencies_hz = frequencies_hz + self._ramps.offsets_hz(steps * self._step_s)
        turns_rad = np.cumsum(math.tau * self._step_s * frequencies_hz + phase_steps_rad, axis=0)
        self._phases_rad = np.concatenate(
            [self._phases_rad, self._phases_rad[-1] + turns_rad[:, :1] - turns_rad[:, 1:]]
        )

    def forget_before(self, time: int) -> None:
        steps = min(max((time - self._start) // _STEP, 0), len(self._phases_rad) - 1)
        self._start, self._phases_rad = self._start + steps * _STEP, self._phases_rad[steps:]


def jitter_variances(world: World) -> tuple[float, float]:
    """Of one synthesizer, in rad²: the common phase error of an OFDM symbol, and the rest, which is ICI.

    The first is the variance of the mean of a first-order process over the FFT's window.
    """
    impairments = world.impairments
    decay = math.tau * impairments.jitter_bandwidth_hz * ofdm.FFT_SIZE / world.sample_rate_hz
    common = 2 * (decay + math.expm1(-decay)) / decay**2 if decay > 1e-4 else 1.0
    variance = math.radians(impairments.phase_jitter_deg) ** 2
    return variance * common, variance * (1 - common)


class TrackedPhases:
    """Each sensor follows ψ with the real sensor's tracker, from noisy soundings and beacons.

    A sensor queues a payload one host latency ahead, by when it has heard later soundings. So this runs
    ahead of the model's cycles.
    """

    def __init__(
        self,
        settings: LinkSettings,
        fading: Fading,
        wander: Wander,
        noise_w: float,
        first_cycle: int,
        rng: np.random.Generator,
    ) -> None:
        self._settings, self._timetable = settings, settings.timetable
        self._fading, self._wander, self._rng = fading, wander, rng
        self._noise = noise_w / (ofdm.SUBCARRIERS * settings.antenna_power_w)  # against a squared gain
        self._frame = first_cycle * self._timetable.frames
        self._carriers = [
            CarrierPhase(settings.carrier_hz, settings.sample_rate_hz, self._frame * FRAME, 0.0)
            for _ in range(settings.sensors)
        ]
        self._downlink = np.zeros(
            (settings.sensors, settings.server_antennas, settings.sensor_antennas), complex
        )
        self._reports: dict[int, list[tuple[float, float]]] = {}

    def reports(self, cycle: int) -> list[tuple[float, float]]:
        """What each sensor takes ψ to be at that cycle's downlink pilots, and at its own."""
        self.listen_until(cycle * self._timetable.length + FRAME)
        return self._reports.pop(cycle)

    def predictions_rad(self, cycle: int, times: np.ndarray) -> np.ndarray:
        """(times, K): ψ in that cycle's payload, as it is known at the last moment for queueing it."""
        timetable, delays = self._timetable, self._timetable.delays
        self.listen_until(
            cycle * timetable.length + timetable.common_pilot.start - delays.latency - delays.block // 2
        )
        now, frequencies = np.array([(one.at(times[0]), one.tracker.frequency) for one in self._carriers]).T
        return now + np.outer(times - times[0], frequencies)

    def listen_until(self, time: int) -> None:
        while (start := self._frame * FRAME) + beacon.SAMPLES <= time:
            if self._frame % self._timetable.frames:
                self._hear_beacon(start + beacon.SAMPLES / 2)
            else:
                self._hear_sounding(start)
            self._frame += 1

    def _heard(self, time: float) -> np.ndarray:
        return self._fading.at(time)[1, 0] * np.exp(-1j * self._wander.phases_rad(time))[:, None, None]

    def _hear_beacon(self, time: float) -> None:
        beam = beacon.beam(self._frame, self._settings.server_antennas)
        expected, heard = (beam @ downlink.conj() for downlink in (self._downlink, self._heard(time)))
        gains = np.sum(np.abs(expected) ** 2, axis=1)
        strengths = gains / np.sum(np.abs(self._downlink) ** 2, axis=(1, 2))
        variances = self._noise / (2 * beacon.ENERGY * gains)
        phases_rad = np.angle(np.vecdot(expected, heard)) + np.sqrt(variances) * self._rng.standard_normal(
            len(gains)
        )
        for carrier, *seen in zip(
            self._carriers, phases_rad.tolist(), variances.tolist(), strengths.tolist(), strict=True
        ):
            if seen[-1] >= LEAST_BEACON_STRENGTH:
                carrier.take_beacon(time, *seen)

    def _hear_sounding(self, origin: int) -> None:
        timetable = self._timetable
        time, shape = origin + timetable.downlink_pilots.centre, self._downlink.shape
        deviation = math.sqrt(self._noise / (2 * pilots.downlink_symbols(self._settings.server_antennas)))
        noise = deviation * self._rng.standard_normal((*shape, 2)).view(complex)[..., 0]
        before, self._downlink = self._downlink, self._heard(time) + noise
        energies = np.sum(np.abs(self._downlink) ** 2, axis=(1, 2))
        correlations = np.sum(self._downlink.conj() * before, axis=(1, 2)) / energies * timetable.overlapping
        for carrier, correlation, energy in zip(
            self._carriers, correlations.tolist(), energies.tolist(), strict=True
        ):
            carrier.take_sounding(time, correlation, self._noise / energy)
        own_pilots = origin + timetable.uplink_pilots.centre
        self._reports[origin // timetable.length] = [
            (one.sounding_rad, one.at(own_pilots)) for one in self._carriers
        ]
