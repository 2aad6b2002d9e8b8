"""The air: it carries every radio's signal to the others, and is the only place where signals add."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from radio.sim.channels import Channels
from radio.sim.profiles import Impairments
from radio.sim.virtual_radio import VirtualRadio
from radio.units import db_to_ratio
from radio.wire import Array, Message, Record


class World(Record):
    """Everything that the simulation knows and the nodes do not."""

    seed: int
    sample_rate_hz: float
    noise_w: float
    """Per antenna, over the whole sample rate."""
    channels: Channels
    coupling_db: float
    """From any of the server's transmitters to any of its own receivers."""
    impairments: Impairments
    server_radios: dict[str, int]
    """Names and numbers of channels. The first one's transmit stream is the clock that cycles are cut by."""
    sensor_radios: tuple[str, ...]
    cycle_samples: int
    first_draw_cycle: int
    coherence_cycles: int
    """The channels are drawn anew after this many cycles. Draws are numbered from `first_draw_cycle`."""
    watched: tuple[int, int]
    """The span of each cycle in which the sensors' energy is added up."""


class Truth(Message):
    """What really held during one cycle. It goes to whoever scores the run, never to a node."""

    kind: Literal["truth"] = "truth"
    cycle: int
    uplink: Array
    downlink: Array
    """(K, N, M) from nominal converter to nominal converter: the chains' errors are part of them."""
    sent_j: Array
    """(K,) the energy of each sensor's samples within `World.watched`, at its nominal gain."""


class Air:
    """Sensors hear the server. The server hears the sensors and itself."""

    def __init__(self, world: World, publish: Callable[[Truth], None]) -> None:
        self._world = world
        self._publish = publish
        fading_seed, coupling_seed, server_seed, sensors_seed = np.random.SeedSequence(world.seed).spawn(4)
        self._fading_entropy = fading_seed.generate_state(4).tolist()
        sensors, antennas, sensor_antennas = world.channels.shape

        self._server = self._build_node(list(world.server_radios.values()), server_seed)
        self._sensors = [self._build_node([sensor_antennas], seed)[0] for seed in sensors_seed.spawn(sensors)]
        names = [*world.server_radios, *world.sensor_radios]
        self.radios = dict(zip(names, self._server + self._sensors, strict=True))
        self._edges = np.cumsum([radio.channels for radio in self.radios.values()])[:-1]

        turns = np.random.default_rng(coupling_seed).random((antennas, antennas))
        self._coupling = np.sqrt(db_to_ratio(world.coupling_db)) * np.exp(2j * np.pi * turns)

        self.now = 0
        self._cycle = 0
        self._begin_cycle()

    def _build_node(self, radios: list[int], seed: np.random.SeedSequence) -> list[VirtualRadio]:
        """A node opens its receive streams and then its transmit streams, each at a random moment."""
        world = self._world
        rng = np.random.default_rng(seed)
        spread = world.impairments.start_spread_s * world.sample_rate_hz
        began = rng.uniform(0, spread)
        return [
            VirtualRadio(
                channels,
                began + rng.uniform(0, spread / 2),
                began + rng.uniform(spread / 2, spread),
                world.impairments,
                world.sample_rate_hz,
                world.noise_w,
                child,
            )
            for channels, child in zip(radios, seed.spawn(len(radios)), strict=True)
        ]

    def _begin_cycle(self) -> None:
        block = (self._cycle - self._world.first_draw_cycle) // self._world.coherence_cycles
        rng = np.random.default_rng([*self._fading_entropy, block % 2**32])
        self._uplink, self._downlink = self._world.channels.draw(block, rng)
        antennas = len(self._coupling)
        from_sensors = self._uplink.transpose(1, 0, 2).reshape(antennas, -1)
        self._to_server = np.hstack([self._coupling, from_sensors]).astype(np.complex64)
        self._to_sensors = self._downlink.conj().transpose(0, 2, 1).reshape(-1, antennas).astype(np.complex64)
        self._cycle_start = self._server[0].tx_start + self._cycle * self._world.cycle_samples
        self._sent_j = np.zeros(len(self._sensors))

    def _end_cycle(self) -> None:
        server_rx = np.concatenate([radio.rx.gain for radio in self._server])[:, None]
        server_tx = np.concatenate([radio.tx.gain for radio in self._server])[:, None]
        sensor_rx = np.array([radio.rx.gain for radio in self._sensors])[:, None]
        sensor_tx = np.array([radio.tx.gain for radio in self._sensors])[:, None]
        self._publish(
            Truth(
                cycle=self._cycle,
                uplink=server_rx * self._uplink * sensor_tx,
                downlink=server_tx.conj() * self._downlink * sensor_rx.conj(),
                sent_j=self._sent_j,
            )
        )
        self._cycle += 1
        self._begin_cycle()

    def advance(self, count: int) -> list[np.ndarray]:
        """Run for `count` samples, and return the new receive samples of each of `radios`."""
        signals, powers_w = zip(
            *(radio.radiate(self.now, count) for radio in self.radios.values()), strict=True
        )
        sent = np.concatenate(signals)
        heard = np.empty_like(sent)
        antennas = len(self._coupling)
        done = 0
        while done < count:
            cycle_start = self._cycle_start - self.now
            cycle_end = cycle_start + self._world.cycle_samples
            part = slice(done, min(count, cycle_end))
            heard[:antennas, part] = self._to_server @ sent[:, part]
            heard[antennas:, part] = self._to_sensors @ sent[:antennas, part]

            low, high = (min(max(cycle_start + edge, part.start), part.stop) for edge in self._world.watched)
            for sensor, power_w in enumerate(powers_w[len(self._server) :]):
                if power_w is not None:
                    self._sent_j[sensor] += power_w[low:high].sum(dtype=float) / self._world.sample_rate_hz
            done = part.stop
            if done == cycle_end:
                self._end_cycle()
        self.now += count
        return [
            radio.capture(signal)
            for radio, signal in zip(self.radios.values(), np.split(heard, self._edges), strict=True)
        ]
