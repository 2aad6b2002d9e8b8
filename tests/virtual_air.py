"""Virtual Plutos in a small medium, and ways to drive them: by the driver, or by bare pyadi-iio."""

import os
import threading
from contextlib import ExitStack, closing

import numpy as np
import pytest

from radio.devices.pluto import library
from radio.devices.pluto.device import PlutoDevice
from radio.devices.pluto.settings import PlutoSettings
from radio.errors import SettingError
from radio.sim.channels import GivenChannels
from radio.sim.profiles import PROFILES
from radio.sim.virtual_bench import virtual_bench
from radio.sim.world import World
from radio.units import w_to_dbm

PATIENCE_S = 120.0


@pytest.fixture(scope="session")
def libiio():
    """The modules `adi` and `iio`."""
    try:
        return library.load()
    except SettingError as error:
        (pytest.fail if os.environ.get("WPAIRCOMP_REQUIRE_IIO") == "1" else pytest.skip)(str(error))


class Air:
    """Radios "server" and "sensor". The path from the server's port n to the sensor has gain PATHS[n]."""

    BLOCK = 4000
    AHEAD = 5
    PATHS = np.array([0.1, 0.01, 0.05, 0.02])

    def __init__(self, stack, adi, channels, profile, paced, contexts, hosted, impairments):
        paths = self.PATHS[:channels].reshape(1, 1, channels, 1) + 0j
        world = World(
            seed=3,
            carrier_hz=915e6,
            sample_rate_hz=1e6,
            noise_w=2e-14,
            channels=GivenChannels(uplink=paths, downlink=paths),
            coupling_db=-30,
            impairments=PROFILES[profile].model_copy(update=impairments),
            server_radios={"server": channels},
            sensor_radios=("sensor",),
            cycle_samples=2 * self.BLOCK,
            first_draw_cycle=0,
            coherence_cycles=1,
            watched=(0, self.BLOCK),
        )
        self.truths = []
        self._changed = threading.Condition()
        self._stack, self._adi, self._paced = stack, adi, paced
        self._channels = {"server": channels, "sensor": 1}
        self.plutos = stack.enter_context(
            virtual_bench(world, self.BLOCK, PATIENCE_S, paced=paced, contexts=contexts, publish=self._note)
        )
        for name in self.plutos.keys() - set(hosted):
            self.plutos[name].run_unhosted()

    def _note(self, truth):
        with self._changed:
            self.truths.append(truth)
            self._changed.notify_all()

    def radiated_dbm(self, name="server"):
        """Once whatever was already queued has gone out. Time must be free to pass."""
        with self._changed:
            wanted = len(self.truths) + 16  # 128 ms; with a latency of 60 ms, 108 ms can be queued
            assert self._changed.wait_for(lambda: len(self.truths) >= wanted, PATIENCE_S), "time stood still"
            return w_to_dbm(self.truths[-1].radiated_w[name])

    def loudest_dbm(self, name="server"):
        return max(w_to_dbm(truth.radiated_w[name]) for truth in list(self.truths))

    def settings(self, name="server", **changes):
        fields = {
            "name": name,
            "uri": self.plutos[name].uri,
            "channels": self._channels[name],
            "carrier_hz": 915e6,
            "sample_rate_hz": 1e6,
            "transmit": True,
            "ceiling_dbm": 6.0,
            "latency_samples": self.AHEAD * self.BLOCK,
            "timeout_s": PATIENCE_S,
            "slack_s": 0.0 if self._paced else PATIENCE_S,
        }
        return PlutoSettings(**fields | changes)

    def open(self, name="server", stop=None, **changes):
        device = PlutoDevice(self.settings(name, **changes), stop or threading.Event())
        return self._stack.enter_context(closing(device))

    def start(self, *devices, block=BLOCK):
        for device in devices:
            device.start(block)
            for _ in range(self.AHEAD * self.BLOCK // block):
                device.write(None)

    def stream(self, sending, blocks=12):
        """Have each device repeat its block, and return the last block that each one read."""
        for _ in range(blocks):
            for device, block in sending.items():
                device.write(block)
            heard = [device.read() for device in sending]
        return heard

    def bare(self, name="server", kind=None, tuned=True):
        """A pyadi-iio object, as a lab's own script would make it."""
        kind = kind or ("ad9361" if self._channels[name] == 2 else "Pluto")
        sdr = getattr(self._adi, kind)(uri=self.plutos[name].uri)
        self._stack.callback(lambda: vars(sdr).clear())
        self._stack.callback(sdr.tx_destroy_buffer)
        self._stack.callback(sdr.rx_destroy_buffer)
        sdr.ctx.set_timeout(round(2000 * PATIENCE_S))
        if tuned:
            sdr._ctrl.attrs["calib_mode"].value = "manual_tx_quad"
            sdr._ctrl.attrs["xo_correction"].value = "40000000"
            sdr.sample_rate = 1_000_000
            sdr.rx_lo = sdr.tx_lo = 915_000_000
        return sdr


@pytest.fixture
def make_air(libiio):
    """In lock-step, the radios that are `hosted` hold time until they stream, and the others do not."""
    with ExitStack() as stack:

        def make(
            channels=1, *, profile="ideal", paced=False, contexts=None, hosted=("server",), **impairments
        ):
            return Air(stack, libiio[0], channels, profile, paced, contexts, hosted, impairments)

        yield make


@pytest.fixture
def tone():
    """Whole cycles of a tone, with a row for each amplitude."""
    return lambda *amplitudes, count=Air.BLOCK: np.outer(amplitudes, np.exp(0.25j * np.pi * np.arange(count)))


@pytest.fixture
def level_db():
    """Each row's level at the frequency of `tone`."""
    return lambda rows: (
        20 * np.log10(np.abs(np.fft.fft(rows)[..., rows.shape[-1] // 8]) / rows.shape[-1] + 1e-15)
    )
