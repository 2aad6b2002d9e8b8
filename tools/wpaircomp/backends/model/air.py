"""The model's air: flat channels that may move, the oscillators' phases, and thermal noise.

On each subcarrier the server receives `y = sum of H_k x_k + n`, and sensor k receives `G_k^H x + n`.
H and G are (K, N, M). They are the very channels that the loopback meets with the same seed.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from radio.aircomp.design_solver import Standing
from radio.aircomp.settings import LinkSettings
from radio.nodes.records import Telemetry
from radio.phy import ofdm, pilots
from radio.power.charge import Charge, Exposure
from radio.sim.fading import Fading
from radio.sim.pauses import expose, server_amplitudes
from radio.sim.world import Truth, World
from wpaircomp.backends.model.oscillators import TrackedPhases, Wander, jitter_variances

_PILOT_PLACES = pilots.REPEATS * ofdm.SUBCARRIERS


class SymbolAir:
    def __init__(self, world: World, settings: LinkSettings, first_cycle: int) -> None:
        self.noise_w = self._thermal_w = world.noise_w * ofdm.OCCUPANCY
        """On each of the server's antennas, in the occupied band."""
        self.full_scale_w = math.inf
        self._sensor_noises_w = np.zeros(settings.sensors)
        # Rounding I and Q to steps of d adds the white power d² / 6.
        self._rounding = ofdm.OCCUPANCY * 4.0 ** (1 - world.impairments.converter_bits) / 6
        self._settings, self._timetable = settings, settings.timetable
        _, noise, wander, tracking = np.random.SeedSequence(world.seed).spawn(4)
        self._world, self._fading = world, Fading.of(world)
        self._amplitudes = server_amplitudes(world)
        self._rng, self._wander_rng, self._tracking_rng = map(
            np.random.default_rng, (noise, wander, tracking)
        )
        self._lock(first_cycle)
        self._common_jitter, self._spread_jitter = jitter_variances(world)
        self._radio_of = np.repeat(np.arange(len(world.server_radios)), list(world.server_radios.values()))
        self.move_to(first_cycle - 1)

    def _lock(self, cycle: int) -> None:
        """The sensors follow their oscillators from that cycle on."""
        self._wander = Wander(self._world, (cycle - 1) * self._timetable.length, self._wander_rng)
        self._tracked: TrackedPhases | None = None
        if self._settings.crystal_tolerance:
            self._tracked = TrackedPhases(
                self._settings, self._fading, self._wander, self._thermal_w, cycle, self._tracking_rng
            )

    def skip(self, cycle: int, charge: Charge) -> list[Exposure]:
        """Each sensor's part of a charge that passes at once, before that cycle."""
        return expose(self._fading, cycle * self._timetable.length, charge, self._amplitudes)

    def wake(self, cycle: int) -> None:
        self._lock(cycle)
        self.move_to(cycle - 1)

    def set_full_scales(self, server_w: float, sensors_w: Sequence[float]) -> None:
        """The converters' rounding is then noise. They never clip."""
        self.full_scale_w, self.noise_w = server_w, self._thermal_w + self._rounding * server_w
        self._sensor_noises_w = self._rounding * np.array(sensors_w)

    def move_to(self, cycle: int) -> None:
        """`uplink` and `downlink` are then those of its sounding, turned by the oscillators."""
        timetable, self._cycle = self._timetable, cycle
        if self._tracked:  # before the channels can be drawn anew
            self._tracked.listen_until(cycle * timetable.length)
        oldest = (cycle - timetable.energy_lag) * timetable.length
        self._fading.enter(cycle)
        self._fading.keep_from(self._fading.place(oldest)[0])
        self._wander.forget_before(oldest)
        self.downlink, self.uplink = (
            self._gains(slot.centre)[way]
            * np.exp(-1j * self._wander.phases_rad(self._time(slot.centre)))[:, None, None]
            for way, slot in ((1, timetable.downlink_pilots), (0, timetable.uplink_pilots))
        )

    def _time(self, within_cycle: Any) -> Any:
        return self._cycle * self._timetable.length + within_cycle

    def _gains(self, within_cycle: float) -> np.ndarray:
        """(2, K, N, M): the uplink and the downlink."""
        return self._fading.at(self._time(within_cycle))[:, 0]

    def reported_phases(self) -> list[tuple[float, float]]:
        """See `TrackedPhases.reports`. Sensors on a shared clock report none."""
        return self._tracked.reports(self._cycle) if self._tracked else [(0.0, 0.0)] * self._settings.sensors

    def _jitter(self, shape: tuple[int, ...]) -> np.ndarray:
        """Phasors of the common phase error of one OFDM symbol each."""
        return ofdm.phasors(math.sqrt(self._common_jitter) * self._rng.standard_normal(shape))

    def _unit_noise(self, shape: tuple[int, ...]) -> np.ndarray:
        """Circular, with a variance of two."""
        return self._rng.standard_normal(2 * math.prod(shape)).view(complex).reshape(shape)

    def sound_downlink(self) -> np.ndarray:
        """Every sensor's least-squares estimate of G_k. All N antennas send pilots at once, N times over."""
        variance = self._thermal_w / (_PILOT_PLACES * self._settings.power_w)
        noise = math.sqrt(variance / 2) * self._unit_noise(self.downlink.shape)
        return self._amplitudes[:, None] * self.downlink + noise

    def sound_uplink(self, pilot_powers_w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The server's least-squares estimate of every H_k, and the variances (K,) of their entries."""
        uplink, variances = self.uplink, self.noise_w / (_PILOT_PLACES * pilot_powers_w)
        if self._common_jitter:
            shape = pilots.REPEATS, len(uplink)
            turns = self._jitter((*shape, self._radio_of[-1] + 1)) * self._jitter((*shape, 1))
            uplink = uplink * turns.mean(axis=0)[:, self._radio_of, None]
        return uplink + np.sqrt(variances / 2)[:, None, None] * self._unit_noise(uplink.shape), variances

    def meter(self, beams: Standing) -> dict[int, float]:
        """The power `sum of P_r |v_k^H G_k^H u_r|^2` at the sensors that `beams` are for, as each meters it.

        A meter averages signal and noise over the slot, and takes the noise's mean off.
        """
        design, settings, timetable = beams.design, self._settings, self._timetable
        assert timetable.energy is not None
        downlink = self._gains(timetable.energy.centre - timetable.energy_lag * timetable.length)[1]
        combined = (downlink[beams.sensors] @ design.energy_combiners[..., None])[..., 0]
        true_w = (
            np.abs(combined.conj() @ design.energy_beams.T) ** 2 @ design.powers_w * settings.energy_beams
        )
        places = settings.energy_symbols * ofdm.SUBCARRIERS
        spread_w = np.sqrt(self._thermal_w * (2 * true_w + self._thermal_w) / places)
        metered_w = np.maximum(true_w + spread_w * self._rng.standard_normal(len(true_w)), 0.0)
        return dict(zip(beams.sensors, metered_w.tolist(), strict=True))

    def superpose(
        self, sensors: list[int], precoders: np.ndarray, grids: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The common pilot and the payload as received, each (N, symbols, subcarriers).

        Each of `sensors` sends its grid of both, (L, symbols, subcarriers), through its precoder (M, L).
        """
        slot, sent = self._timetable.pilot_and_payload, np.concatenate(grids)
        times = (slot.symbols + 0.5) * ofdm.SYMBOL
        first, last = (self._gains(time)[0, sensors] @ precoders for time in times[[0, -1]])
        shares = (times - times[0]) / (times[-1] - times[0])
        arriving = (first + shares[:, None, None, None] * (last - first)) * self._turns(
            sensors, self._time(times)
        )
        arriving = arriving.swapaxes(1, 2).reshape(len(times), self.uplink.shape[1], -1)
        received = (arriving @ sent.swapaxes(0, 1)).swapaxes(0, 1)
        noise = self._unit_noise((len(received), received[0].size))
        received = received + (
            self._noise_colouring(sensors, arriving[len(times) // 2], sent) @ noise
        ).reshape(received.shape)
        return received[:, : pilots.REPEATS], received[:, pilots.REPEATS :]

    def _turns(self, sensors: list[int], times: np.ndarray) -> np.ndarray:
        """(times, sensors, N or 1, 1): what the oscillators leave after each sensor's own correction."""
        left_rad = -self._wander.phases_rad(times)
        if self._tracked:
            left_rad += self._tracked.predictions_rad(self._cycle, times)
        turns = np.exp(1j * left_rad[:, sensors, None])
        if self._common_jitter:
            of_radios = self._jitter((len(times), 1, self._radio_of[-1] + 1))
            turns = turns * self._jitter(turns.shape) * of_radios[..., self._radio_of]
        return turns[..., None]

    def _noise_colouring(self, sensors: list[int], arriving: np.ndarray, sent: np.ndarray) -> np.ndarray:
        """The (N, N) root of half the covariance of all the noise, with the ICI taken to be Gaussian.

        A synthesizer's ICI has the covariance of the signal that passes through it, times its variance.
        """
        rounded = self.uplink[sensors] * np.sqrt(self._sensor_noises_w[sensors])[:, None, None]
        covariance = self.noise_w * np.eye(len(arriving)) + (rounded @ rounded.conj().mT).sum(axis=0)
        if self._spread_jitter:
            flat = sent.reshape(len(sent), -1)
            signal = (arriving * np.vecdot(flat, flat).real / flat.shape[1]) @ arriving.conj().T
            covariance = covariance + self._spread_jitter * signal * (
                1 + np.equal.outer(self._radio_of, self._radio_of)
            )
        return np.linalg.cholesky(covariance / 2)

    def truth(self, cycle: int, accounts: list[Telemetry]) -> Truth:
        """With perfect chains, the sensors sent just what they paid for."""
        payload_j, in_all_j = np.zeros((2, self._settings.sensors))
        for account in accounts:
            payload_j[account.sensor] = account.payload_j
            in_all_j[account.sensor] = account.payload_j + account.pilot_j
        perfect = np.ones(self._settings.server_antennas, complex)
        uplink, downlink = self._gains(self._timetable.payload.centre)
        return Truth(
            cycle=cycle,
            uplink=uplink,
            downlink=downlink,
            server_tx=perfect,
            server_rx=perfect,
            sent_j=payload_j,
            sent_in_all_j=in_all_j,
            radiated_w={},
        )
