"""The model's air: flat channels that stand still within a cycle, and thermal noise.

On each subcarrier the server receives `y = sum of H_k x_k + n`, and sensor k receives `G_k^H x + n`.
H and G are (K, N, M). They are the very draws that the loopback meets with the same seed.
"""

import math

import numpy as np

from radio.aircomp.design_solver import Standing
from radio.aircomp.settings import LinkSettings
from radio.nodes.records import Telemetry
from radio.phy import ofdm, pilots
from radio.sim.propagation import Propagation
from radio.sim.world import Truth, World

_PILOT_PLACES = pilots.REPEATS * ofdm.SUBCARRIERS


class SymbolAir:
    def __init__(self, world: World, settings: LinkSettings) -> None:
        self.noise_w = world.noise_w * ofdm.OCCUPANCY
        """On each antenna, in the occupied band."""
        self._settings = settings
        fading, noise = np.random.SeedSequence(world.seed).spawn(2)  # the medium's fading is its first, too
        self._propagation = Propagation(world, fading)
        self._rng = np.random.default_rng(noise)
        self._no_fades = np.ones(settings.sensors)
        self.move_to(world.first_draw_cycle)

    def move_to(self, cycle: int) -> None:
        self._propagation.set(cycle, 0, self._no_fades)
        self.uplink, self.downlink = self._propagation.present()

    def _unit_noise(self, shape: tuple[int, ...]) -> np.ndarray:
        """Circular, with a variance of two."""
        return self._rng.standard_normal(2 * math.prod(shape)).view(complex).reshape(shape)

    def sound_downlink(self) -> np.ndarray:
        """Every sensor's least-squares estimate of G_k. All N antennas send pilots at once, N times over."""
        variance = self.noise_w / (_PILOT_PLACES * self._settings.power_w)
        return self.downlink + math.sqrt(variance / 2) * self._unit_noise(self.downlink.shape)

    def sound_uplink(self, sensor: int, pilot_power_w: float) -> tuple[np.ndarray, float]:
        """The server's least-squares estimate of H_k, and the variance of each of its entries."""
        uplink, variance = self.uplink[sensor], self.noise_w / (_PILOT_PLACES * pilot_power_w)
        return uplink + math.sqrt(variance / 2) * self._unit_noise(uplink.shape), variance

    def meter(self, beams: Standing) -> dict[int, float]:
        """The power `sum of P_r |v_k^H G_k^H u_r|^2` at the sensors that `beams` are for, as each meters it.

        A meter averages signal and noise over the slot, and takes the noise's mean off.
        """
        design, settings = beams.design, self._settings
        combined = (self.downlink[beams.sensors] @ design.energy_combiners[..., None])[..., 0]
        true_w = (
            np.abs(combined.conj() @ design.energy_beams.T) ** 2 @ design.powers_w * settings.energy_beams
        )
        places = settings.energy_symbols * ofdm.SUBCARRIERS
        spread_w = np.sqrt(self.noise_w * (2 * true_w + self.noise_w) / places)
        metered_w = np.maximum(true_w + spread_w * self._rng.standard_normal(len(true_w)), 0.0)
        return dict(zip(beams.sensors, metered_w.tolist(), strict=True))

    def superpose(
        self, sensors: list[int], precoders: np.ndarray, grids: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The common pilot and the payload as received, each (N, symbols, subcarriers).

        Each of `sensors` sends its grid of both, (L, symbols, subcarriers), through its precoder (M, L).
        """
        arriving = (self.uplink[sensors] @ precoders).swapaxes(0, 1).reshape(self.uplink.shape[1], -1)
        received = np.tensordot(arriving, np.concatenate(grids), 1)
        received += math.sqrt(self.noise_w / 2) * self._unit_noise(received.shape)
        return received[:, : pilots.REPEATS], received[:, pilots.REPEATS :]

    def truth(self, cycle: int, accounts: list[Telemetry]) -> Truth:
        """With perfect chains, the sensors sent just what they paid for."""
        payload_j, in_all_j = np.zeros((2, self._settings.sensors))
        for account in accounts:
            payload_j[account.sensor] = account.payload_j
            in_all_j[account.sensor] = account.payload_j + account.pilot_j
        perfect = np.ones(self._settings.server_antennas, complex)
        return Truth(
            cycle=cycle,
            uplink=self.uplink,
            downlink=self.downlink,
            server_tx=perfect,
            server_rx=perfect,
            sent_j=payload_j,
            sent_in_all_j=in_all_j,
            radiated_w={},
        )
