"""The air's clock: it moves the radios on together, injects faults, and tells the truth of each cycle."""

from collections import deque
from collections.abc import Callable

import numpy as np

from radio.devices.device import channel_rows
from radio.devices.medium_messages import Pause
from radio.power.charge import Exposure
from radio.sim.air_faults import AirFaults
from radio.sim.oscillators import Crystal
from radio.sim.pauses import expose
from radio.sim.propagation import Propagation
from radio.sim.rectennas import VirtualRectenna
from radio.sim.server_sample_count import ServerCount
from radio.sim.virtual_radio import VirtualRadio
from radio.sim.world import Truth, World

_KEPT_PAUSES = 100  # for a sensor that has stopped asking
_NOISE_AHEAD = 1 << 20  # samples over all channels, which are made while the medium has to wait anyway


class Air:
    """Air time is counted by the server's crystal, so each sensor's error is its own less the server's."""

    def __init__(self, world: World, publish: Callable[[Truth], None]) -> None:
        self._world = world
        self._publish = publish
        propagation, crystals, interference, server, sensors = np.random.SeedSequence(world.seed).spawn(5)
        self._propagation = Propagation(world, propagation)
        self._faults = AirFaults(world, np.random.default_rng(interference))

        self._crystals: list[Crystal] = []
        self._nodes: dict[str, tuple[int, dict[str, int]]] = {}
        self.radios: dict[str, VirtualRadio] = {}
        self._add_node(world.server_radios, 0.0, server)
        self._add_sensors(np.random.default_rng(crystals), sensors)
        self._server = [self.radios[name] for name in world.server_radios]
        self.server_count = ServerCount(self._server[0])
        self._sensors = [self.radios[name] for name in world.sensor_radios]
        rows = channel_rows(radio.channels for radio in self.radios.values())
        self._rows = dict(zip(self.radios, rows, strict=True))
        self._ports = list(zip(self.radios.values(), rows, strict=True))
        places, antennas, each = world.channels.shape
        self._sent, self._heard = np.zeros((2, antennas + places * each, 0), np.complex64)
        self.rectennas = [
            VirtualRectenna(model, world.sample_rate_hz, [world.seed, 4, number])
            for number, model in enumerate(world.rectennas)
        ]

        self.now = 0
        self.lag = 0
        """Air time less the server's sample count."""
        self._cycle = 0
        self.pauses: deque[Pause] = deque()
        """Those that the server has announced."""
        self._exposures = [deque[tuple[int, Exposure]](maxlen=_KEPT_PAUSES) for _ in self._sensors]
        self._clear_energies()

    def _clear_energies(self) -> None:
        """Those that are added up over a cycle, for its `Truth`."""
        self._sent_j, self._sent_in_all_j = np.zeros((2, len(self._sensors)))
        self._radiated = np.zeros(len(self.radios))
        self._radiated_for = 0

    def _add_sensors(self, rng: np.random.Generator, seed: np.random.SeedSequence) -> None:
        world = self._world
        count, antennas = len(world.sensor_radios), world.channels.shape[2]
        server_error, *errors = 1e-6 * world.impairments.crystal_ppm * rng.uniform(-1, 1, count + 1)
        for name, error, child in zip(world.sensor_radios, errors, seed.spawn(count), strict=True):
            self._add_node({name: antennas}, error - server_error, child)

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

    def make_noise_ahead(self) -> bool:
        """Make a little of the noise that will be needed. Returns whether there was any to make."""
        source = min((radio.noise for radio in self.radios.values()), key=lambda noise: noise.stock)
        wanted = source.stock * len(self._sent) < _NOISE_AHEAD
        if wanted:
            source.restock()
        return wanted

    def advance(self, count: int) -> list[np.ndarray]:
        """Run for `count` samples, and return the new receive samples of each of `radios`."""
        while self.pauses and self.pauses[0].cycle <= self._cycle:
            self._skip(self.pauses.popleft())
        for crystal in self._crystals:
            crystal.advance(count)
        self._radiate(count)
        self._follow_server_count(count)
        done = 0
        while done < count:
            done = self._carry_from(done, count)
        self.now += count
        _, antennas, each = self._world.channels.shape
        for rectenna in self.rectennas:
            rectenna.receive(self._heard[antennas + rectenna.model.row * each])
        return [radio.capture(self._heard[rows]) for radio, rows in self._ports]

    def _skip(self, pause: Pause) -> None:
        charge, transmitters = pause.charge, [radio.tx for radio in self._server]
        self._faults.move_to(pause.round, pause.round + 1, self.radios)
        chains = np.concatenate([own.gain for own in transmitters])
        drifts_hz = np.concatenate([[own.synthesizer.drift_hz] * len(own.gain) for own in transmitters])
        exposures = expose(
            self._propagation.fading, self.now, charge, chains, drifts_hz, self._faults.fades()
        )
        for kept, exposure in zip(self._exposures, exposures, strict=True):
            kept.append((pause.cycle, exposure))
        for crystal in self._crystals:
            crystal.skip(charge.duration_s)
        for radio in self.radios.values():
            radio.tx.synthesizer.skip(charge.duration_s)
            radio.rx.synthesizer.skip(charge.duration_s)

    def take_exposures(self, sensor: int, before_cycle: int) -> tuple[Exposure, ...]:
        kept = self._exposures[sensor]
        return tuple(kept.popleft()[1] for cycle, _ in list(kept) if cycle < before_cycle)

    def _radiate(self, count: int) -> None:
        if self._sent.shape[1] != count:
            self._sent, self._heard = np.zeros((2, len(self._sent), count), np.complex64)
        sent = self._sent
        for radio, rows in self._ports:
            radio.radiate(self.now, sent[rows])
        if amplifiers := self._world.amplifiers:
            amplifiers.amplify(sent[: len(amplifiers.gains)])
        self._radiated += [np.vdot(sent[rows], sent[rows]).real for _, rows in self._ports]
        self._radiated_for += count

    def _follow_server_count(self, count: int) -> None:
        """After a break in the server's stream, the cycles may have run ahead of it."""
        if self.server_count.move_to(self.now + count):
            passed = (self.now - round(self.server_count.time_of(0))) // self._world.cycle_samples
            self._cycle = min(self._cycle, max(passed, 0))

    def _carry_from(self, done: int, count: int) -> int:
        """Propagate the stretch from its sample `done`, as far as the cycle and the gains last.

        Returns how far that was. All places here count from the start of the stretch.
        """
        length = self._world.cycle_samples
        # Counted back from its end, which is later by whatever has been padded into the server's stream.
        cycle_end = round(self.server_count.time_of((self._cycle + 1) * length)) - self.now
        cycle_start = cycle_end - length
        reach = self._propagation.reach(self.now + done)
        part = slice(done, max(int(min(count, cycle_end, done + reach)), done))
        clock = self._cycle * length - cycle_start  # the server's sample count at the start of this stretch
        self.lag = self.now - clock

        if not self._world.faults_by_round:
            self._faults.move_to(clock + part.start, clock + part.stop, self.radios)
        self._propagation.set(self._cycle, self.now + done, self._faults.fades())
        self._propagation.carry(self._sent[:, part], self._heard[:, part])
        self._faults.interfere(self._heard, self._rows, clock, part)

        self._add_sent_energies(part, cycle_start)
        if part.stop >= cycle_end:
            self._end_cycle()
        return part.stop

    def _add_sent_energies(self, part: slice, cycle_start: int) -> None:
        low, high = (min(max(cycle_start + edge, part.start), part.stop) for edge in self._world.watched)
        if low < high:
            self._sent_j += self._sensors_energy_j(low, high)
        self._sent_in_all_j += self._sensors_energy_j(part.start, part.stop)

    def _sensors_energy_j(self, low: int, high: int) -> np.ndarray:
        energies = [radio.sent_energy(self.now + low, self.now + high) for radio in self._sensors]
        return np.divide(energies, self._world.sample_rate_hz)

    def _end_cycle(self) -> None:
        server_rx = np.concatenate([radio.rx.gain for radio in self._server])[:, None]
        server_tx = np.concatenate([radio.tx.gain for radio in self._server])[:, None]
        places, _, antennas = self._world.channels.shape
        sensor_rx, sensor_tx = np.ones((2, places, 1, antennas), server_rx.dtype)
        for place, radio in enumerate(self._sensors):
            sensor_rx[place], sensor_tx[place] = radio.rx.gain, radio.tx.gain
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
        self._clear_energies()
