"""Every radio of a bench, open at once and driven from one thread, for checks and measurements.

`radio.open_radio` drives an array as one radio, with one gain, and keeps its streams running on a thread.
Measuring a bench needs the opposite: a gain for each radio, streams that start when told, and raw offsets.
"""

import math
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.devices.array import DeviceArray
from radio.devices.device import Loss
from radio.devices.pluto.device import PlutoDevice
from radio.errors import LossError
from radio.units import w_to_dbm
from wpaircomp.bench.context_dumps import virtual_contexts
from wpaircomp.bench.radios import Radios, describe_radios
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.node_records import PlutoRadio

_TAIL_S = 0.12  # streamed at the end, while the radios are asked what they lost


@dataclass(frozen=True)
class Port:
    radio: str
    channel: int

    def __str__(self) -> str:
        return f"port {self.channel + 1} of {self.radio}"


@contextmanager
def bench_radios(experiment: Experiment, transmit: bool, **of_the_room: Any) -> Iterator[Radios]:
    """The bench's radios, or for `virtual-pluto` stand-ins for them, whose fading is drawn only once.

    `of_the_room` are further arguments of `virtual_bench`.
    """
    scenario, settings = experiment.scenario, experiment.settings
    if not (scenario.radio.simulated and scenario.radio.kind.has_driver):
        server, sensors = describe_radios(scenario, settings, transmit=transmit)
        yield server, sensors[: len(experiment.world.sensor_radios)]
        return
    from radio.sim.virtual_bench import virtual_bench  # slow to import

    world = experiment.world.model_copy(update={"coherence_cycles": 2**31, "first_draw_cycle": 0})
    with virtual_bench(
        world,
        settings.timetable.delays.block,
        settings.timeout_s,
        paced=scenario.radio.paced,
        contexts=virtual_contexts(scenario.bench, world),
        **of_the_room,
    ) as plutos:
        uris = {name: pluto.uri for name, pluto in plutos.items()}
        yield describe_radios(scenario, settings, transmit=True, virtual=uris)


@contextmanager
def open_rig(radios: Sequence[PlutoRadio], settings: LinkSettings) -> Iterator["Rig"]:
    with ExitStack() as stack:
        never = threading.Event()
        yield Rig({radio.name: stack.enter_context(closing(radio.open(never))) for radio in radios}, settings)


class Rig:
    """Rows of samples are `ports`. They are in square roots of watts, nominal unless calibrated."""

    def __init__(self, devices: dict[str, PlutoDevice], settings: LinkSettings) -> None:
        self.devices = devices
        self.ports = [Port(name, n) for name, device in devices.items() for n in range(sum(device.radios))]
        self.rows = {name: [n for n, port in enumerate(self.ports) if port.radio == name] for name in devices}
        """Each radio's ports."""
        self.carrier_hz, self.rate_hz = settings.carrier_hz, settings.sample_rate_hz
        self.delays = settings.timetable.delays
        self.margin = self.delays.stream_offset
        """The most by which a sample may arrive before or after the place it was sent at."""
        self.throughput_hz = math.nan
        """Samples a second of wall time, in the last exchange."""
        self._array = DeviceArray(list(devices.values()))
        self.real_time = not self._array.slack_s
        """False for virtual radios in lock-step, whose time waits for the host."""
        self._running = False
        self.set_tx_full_scale(-math.inf)
        self.set_rx_full_scales(dict.fromkeys(devices, math.inf))

    def _amplitudes(self, levels_dbm: dict[str, float]) -> np.ndarray:
        """(ports, 1) in square roots of watts, from each radio's level."""
        return np.array([[10 ** (levels_dbm[port.radio] / 20 - 1.5)] for port in self.ports], np.float32)

    def set_tx_full_scale(self, level_dbm: float, only: Collection[str] | None = None) -> None:
        """With `only`, the other radios are muted."""
        self.tx_full_scale = self._amplitudes(
            {
                name: device.set_tx_full_scale(level_dbm if only is None or name in only else -math.inf)
                for name, device in self.devices.items()
            }
        )

    def set_rx_full_scales(self, levels_dbm: dict[str, float]) -> None:
        self.rx_full_scale = self._amplitudes(
            {name: device.set_rx_full_scale(levels_dbm[name]) for name, device in self.devices.items()}
        )

    def set_rx_headroom(self, peaks_w: np.ndarray, headroom_db: float) -> None:
        """Put each radio's receive full scale that far over the highest of its ports' `peaks_w`."""
        self.set_rx_full_scales(
            {name: w_to_dbm(float(peaks_w[rows].max())) + headroom_db for name, rows in self.rows.items()}
        )

    def restart(self) -> None:
        """Have the next exchange open the streams afresh."""
        self._running = False

    def begin(self) -> None:
        """Get ready for `step`, with the transmit streams one host latency ahead."""
        # Streams in real time have run dry since they were last used.
        if not self._running or self.real_time:
            self._array.start(self.delays.block)
            self._array.take_faults()
            for _ in range(self.delays.latency // self.delays.block):
                self._array.write(None)
            self._running = True
        self._idle(2 * self.margin)  # until new gains hold on every radio

    def step(self, sent: np.ndarray | None) -> np.ndarray:
        """Write a block, or zeros, and read one."""
        self._array.write(None if sent is None else sent / self.tx_full_scale)
        return self.read()

    def read(self) -> np.ndarray:
        """Without a write, which leaves the transmit streams a block less ahead."""
        return self._array.read() * self.rx_full_scale

    def take_faults(self) -> list[Loss]:
        """The losses of samples that the radios have reported so far."""
        return self._array.take_faults()

    def finish(self) -> list[Loss]:
        """As `take_faults`, but complete up to the last `step`."""
        if self.real_time:
            self._idle(round(_TAIL_S * self.rate_hz))
        else:
            for device in self.devices.values():
                device.check_streams()
        return self.take_faults()

    def exchange(
        self, sent: np.ndarray, reply: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> np.ndarray:
        """Send (ports, n), and return what was received at the same places in the streams.

        With `reply`, what it makes of that is sent next, at the same stream offsets, and the result is what
        was received then. Raises `LossError` if a radio lost samples meanwhile.
        """
        self.begin()
        blocks = self._stream(sent)
        if reply is not None:
            with ThreadPoolExecutor(1) as pool:
                thinking = pool.submit(lambda: reply(_join(blocks, sent)))
                while self.real_time and not thinking.done():
                    self._idle(self.delays.block)
                sent = thinking.result()
            blocks = self._stream(sent)
        if faults := self.finish():
            self.restart()
            raise LossError("; ".join(map(str, faults)))
        return _join(blocks, sent)

    def _idle(self, samples: int) -> None:
        for _ in range(0, samples, self.delays.block):
            self.step(None)

    def _stream(self, sent: np.ndarray) -> list[np.ndarray]:
        size, latency = self.delays.block, self.delays.latency
        blocks, began = [], time.monotonic()
        for start in range(0, sent.shape[1] + latency, size):
            part = sent[:, start : start + size]
            blocks.append(
                self.step(np.pad(part, ((0, 0), (0, size - part.shape[1]))) if part.any() else None)
            )
        self.throughput_hz = len(blocks) * size / (time.monotonic() - began)
        return blocks[latency // size :]


def _join(blocks: list[np.ndarray], sent: np.ndarray) -> np.ndarray:
    return np.concatenate(blocks, axis=1)[:, : sent.shape[1]]
