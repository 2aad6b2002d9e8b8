"""The air's clock: it moves the radios on together, injects faults, and tells the truth of each cycle."""

from collections.abc import Callable

import numpy as np

from radio.devices.device import channel_rows
from radio.sim.oscillators import Crystal
from radio.sim.propagation import Propagation
from radio.sim.server_count import ServerCount
from radio.sim.virtual_radio import VirtualRadio
from radio.sim.world import AirFault, Truth, World

_NOISE_AHEAD = 1 << 20  # samples, over all channels


class Air:
    """Air time is counted by the server's crystal, so each sensor's error is its own less the server's."""

    def __init__(self, world: World, publish: Callable[[Truth], None]) -> None:
        self._world = world
        self._publish = publish
        propagation, crystals, interference, server, sensors = np.random.SeedSequence(world.seed).spawn(5)
        self._propagation = Propagation(world, propagation)
        self._interference = np.random.default_rng(interference)
        count, self._antennas, sensor_antennas = world.channels.shape

        errors = (
            1e-6 * world.impairments.crystal_ppm * np.random.default_rng(crystals).uniform(-1, 1, count + 1)
        )
        self._crystals: list[Crystal] = []
        self._nodes: dict[str, tuple[int, dict[str, int]]] = {}
        self.radios: dict[str, VirtualRadio] = {}
        self._add_node(world.server_radios, 0.0, server)
        for name, error, seed in zip(world.sensor_radios, errors[1:], sensors.spawn(count), strict=True):
            self._add_node({name: sensor_antennas}, error - errors[0], seed)
        self._server = [self.radios[name] for name in world.server_radios]
        self.server_count = ServerCount(self._server[0])
        self._sensors = [self.radios[name] for name in world.sensor_radios]
        rows = channel_rows(radio.channels for radio in self.radios.values())
        self._ports = list(zip(self.radios.values(), rows, strict=True))
        self._sent, self._heard = np.empty((2, rows[-1].stop, 0), np.complex64)

        self.now = 0
        self.lag = 0
        """Air time less the server's sample count."""
        self._cycle = 0
        self._faults = sorted(
            (fault for fault in world.faults if not fault.kind.startswith("lost")),
            key=lambda fault: -fault.start,
        )
        self._active: list[AirFault] = []
        self._sent_j, self._sent_in_all_j = np.zeros((2, count))
        self._radiated = np.zeros(len(self.radios))
        self._radiated_for = 0

    def _add_node(self, radios: dict[str, int], error: float, seed: np.random.SeedSequence) -> None:
        world = self._world
        crystal_seed, *radio_seeds = seed.spawn(1 + len(radios))
        rng = np.random.default_rng(crystal_seed)
        crystal = Crystal(error, world.impairments, world.carrier_hz, world.sample_rate_hz, rng)
        self._nodes |= dict.fromkeys(radios, (len(self._crystals), radios))
        self._crystals.append(crystal)
        for (name, channels), child in zip(radios.items(), radio_seeds, strict=True):
            rx_start, tx_start = self.stream_starts(name, 0)
            self.radios[name] = VirtualRadio(
                channels,
                rx_start,
                tx_start,
                crystal,
                world.impairments,
                world.sample_rate_hz,
                world.noise_w,
                child,
            )

    def siblings(self, name: str) -> list[str]:
        """The radios of the same node, this one included."""
        return list(self._nodes[name][1])

    def stream_starts(self, name: str, epoch: int) -> tuple[float, float]:
        """How long a radio's streams take to start. A node opens all its receive streams first."""
        node, radios = self._nodes[name]
        rng = np.random.default_rng([self._world.seed, 3, node, epoch])
        spread = self._world.impairments.start_spread_s * self._world.sample_rate_hz
        began = rng.uniform(0, spread)
        rx_delay, tx_delay = rng.uniform(0, spread / 2, (len(radios), 2))[list(radios).index(name)]
        return began + rx_delay, began + spread / 2 + tx_delay

    def work_ahead(self) -> bool:
        """Make a little of the noise that will be needed. Returns whether there was any to make."""
        source = min((radio.noise for radio in self.radios.values()), key=lambda noise: noise.stock)
        wanted = source.stock * len(self._sent) < _NOISE_AHEAD
        if wanted:
            source.restock()
        return wanted

    def advance(self, count: int) -> list[np.ndarray]:
        """Run for `count` samples, and return the new receive samples of each of `radios`."""
        world = self._world
        for crystal in self._crystals:
            crystal.advance(count)
        if self._sent.shape[1] != count:
            self._sent, self._heard = np.empty((2, len(self._sent), count), np.complex64)
        sent, heard = self._sent, self._heard
        for radio, rows in self._ports:
            radio.radiate(self.now, sent[rows])
        self._radiated += [np.vdot(sent[rows], sent[rows]).real for _, rows in self._ports]
        self._radiated_for += count

        if self.server_count.move_to(self.now + count):  # the cycles may have run ahead of the server
            passed = (self.now - round(self.server_count.time_of(0))) // world.cycle_samples
            self._cycle = min(self._cycle, max(passed, 0))
        done = 0
        while done < count:
            first = self._cycle * world.cycle_samples
            # Counted back from its end, which is later by whatever has been padded into the server's stream.
            end = round(self.server_count.time_of(first + world.cycle_samples)) - self.now
            start = end - world.cycle_samples
            reach = self._propagation.reach(self.now + done)
            part = slice(done, max(int(min(count, end, done + reach)), done))
            clock = first - start  # the server's sample count at the start of this stretch
            self.lag = self.now - clock
            self._update_faults(clock + part.start, clock + part.stop)
            self._propagation.set(self._cycle, self.now + done, self._fades())
            self._propagation.carry(sent[:, part], heard[:, part])
            self._interfere(heard, clock, part)

            low, high = (min(max(start + edge, part.start), part.stop) for edge in world.watched)
            if low < high:
                self._sent_j += self._sensors_energy_j(low, high)
            self._sent_in_all_j += self._sensors_energy_j(part.start, part.stop)
            done = part.stop
            if done >= end:
                self._end_cycle()
        self.now += count
        return [radio.capture(heard[rows]) for radio, rows in self._ports]

    def _sensors_energy_j(self, low: int, high: int) -> np.ndarray:
        energies = [radio.sent_energy(self.now + low, self.now + high) for radio in self._sensors]
        return np.divide(energies, self._world.sample_rate_hz)

    def _update_faults(self, start: int, end: int) -> None:
        while self._faults and self._faults[-1].start < end:
            fault = self._faults.pop()
            if fault.kind == "clipping":  # from a ratio to watts, by the gain that the receiver has now
                full_scale_w = self.radios[fault.radio].rx.full_scale_w
                fault = fault.model_copy(update={"size": fault.size * full_scale_w})
            self._active.append(fault)
        self._active = [fault for fault in self._active if fault.end > start]

    def _fades(self) -> np.ndarray:
        fades = np.ones(len(self._sensors))
        for fault in self._active:
            if fault.kind == "fade":
                fades[self._world.sensor_radios.index(fault.radio)] /= np.sqrt(fault.size)
        return fades

    def _interfere(self, heard: np.ndarray, clock: int, part: slice) -> None:
        """White noise from one direction at the server, or a bare carrier that overloads one radio."""
        for fault in self._active:
            low, high = max(fault.start - clock, part.start), min(fault.end - clock, part.stop)
            if fault.kind == "interference" and low < high:
                direction = np.exp(
                    2j * np.pi * np.random.default_rng(fault.start).random((self._antennas, 1))
                )
                noise = self._interference.standard_normal(2 * (high - low)).view(complex)
                heard[: self._antennas, low:high] += np.sqrt(fault.size / 2) * direction * noise
            elif fault.kind == "clipping" and low < high:
                heard[dict(self._ports)[self.radios[fault.radio]], low:high] += np.sqrt(fault.size)

    def _end_cycle(self) -> None:
        server_rx = np.concatenate([radio.rx.gain for radio in self._server])[:, None]
        server_tx = np.concatenate([radio.tx.gain for radio in self._server])[:, None]
        sensor_rx = np.array([radio.rx.gain for radio in self._sensors])[:, None]
        sensor_tx = np.array([radio.tx.gain for radio in self._sensors])[:, None]
        radiated_w = self._radiated / max(self._radiated_for, 1)
        uplink, downlink = self._propagation.present()
        self._publish(
            Truth(
                cycle=self._cycle,
                uplink=server_rx * uplink * sensor_tx,
                downlink=server_tx.conj() * downlink * sensor_rx.conj(),
                server_tx=server_tx[:, 0],
                server_rx=server_rx[:, 0],
                sent_j=self._sent_j,
                sent_in_all_j=self._sent_in_all_j,
                radiated_w=dict(zip(self.radios, radiated_w.tolist(), strict=True)),
            )
        )
        self._cycle += 1
        self._sent_j, self._sent_in_all_j = np.zeros((2, len(self._sensors)))
        self._radiated = np.zeros(len(self.radios))
        self._radiated_for = 0
