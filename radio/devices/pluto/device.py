"""A Pluto, one of its clones or an FMComms board as a `Device`."""

import logging
import math
import threading
from contextlib import closing, suppress

import numpy as np

from radio.devices.device import Loss
from radio.devices.pluto import safety, samples
from radio.devices.pluto.connection import Connection
from radio.devices.pluto.levels import RX_DAMAGE_DBM, RX_LIMIT_DBM, Direction, Level
from radio.devices.pluto.settings import PlutoSettings
from radio.devices.pluto.streams import Streams
from radio.devices.pluto.transceiver import Transceiver
from radio.errors import OverloadError, RadioError, SettingError
from radio.units import ratio_to_db

log = logging.getLogger(__name__)

_PEAK_SAMPLES = 4  # of a block that must pass the limit, so that one glitch does not stop a bench
_CLIPPING_DB = 0.1  # under full scale
_RECONNECT_TIMEOUT_S = 2.0  # short, since the program is ending and its signals are held back meanwhile


class PlutoDevice:
    """Connects and configures, leaving the transmitters muted. See `Device` for the methods.

    `identity` has its model, serial, firmware and kind ("hardware" or "virtual").
    Waits raise `Stopped` once `stop` is set.
    """

    def __init__(self, settings: PlutoSettings, stop: threading.Event) -> None:
        # The two chips of an FMComms5 count as two radios, so the server aligns them over the air.
        self.radios = tuple(min(2, settings.channels - first) for first in range(0, settings.channels, 2))
        self.slack_s = settings.slack_s
        self._settings = settings
        self._stop = stop
        self._streams: Streams | None = None
        self._faults: list[Loss] = []
        self._closing = threading.Lock()
        self._closed = False
        self._blocks_at_this_gain = 0
        self._link = Connection(settings)
        self.identity = self._link.identity
        self.available_channels = self._link.channels
        if settings.serial and not self.identity["serial"]:
            log.warning(
                "%s has no serial, so it cannot be checked against %s", settings.name, settings.serial
            )
        if not self._link.simulated:
            log.info("setting up %s at %s", settings.name, settings.uri)
        self._chips = Transceiver(self._link, settings)
        try:
            safety.guard(self.close)
            self._chips.configure()
            self._tables = {"tx": self._chips.gain_table("tx"), "rx": self._chips.gain_table("rx")}
            self._levels: dict[Direction, Level] = {}
            self._set_level("tx", -math.inf)
            # A calibrated receiver may clip under the limit even at its lowest gain.
            self._rx_limit_dbm = min(RX_LIMIT_DBM, self._set_level("rx", math.inf) - _CLIPPING_DB)
        except BaseException:
            self.close()
            raise

    def is_same_radio(self, other: "PlutoDevice") -> bool:
        """Whether two addresses lead to one radio. Ask before the streams start.

        Serials can only tell radios apart: clones may have none, or the same one (F5OEO/tezuka_fw#6).
        """
        alike = self.identity["serial"].casefold() == other.identity["serial"].casefold()
        return alike and self._chips.is_same_chip(other._chips)

    def start(self, block_samples: int) -> None:
        if block_samples <= 0 or block_samples % 2:
            raise SettingError(f"a radio's blocks need an even number of samples, not {block_samples}")
        with suppress(RadioError):  # streams that have failed are the ones most in need of reopening
            self._flush_in_lock_step()
        self._close_streams()
        self._shape = (self._settings.channels, block_samples)
        self._silence = bytes(4 * math.prod(self._shape))
        self._streams = Streams(self._link, self._settings, block_samples, self._stop)

    def _flush_in_lock_step(self) -> None:
        """Where time waits for the host, this ties a change to one sample, and so makes runs repeatable."""
        if self._streams and self.slack_s:
            self._streams.flush()

    def _set_level(self, direction: Direction, level_dbm: float) -> float:
        level, before = self._tables[direction].choose(float(level_dbm)), self._levels.get(direction)
        if before is None or level.gains_db != before.gains_db:
            self._flush_in_lock_step()
            self._chips.set_gains(direction, level.gains_db)
            self._blocks_at_this_gain *= direction == "tx"
        self._levels[direction] = level
        return level.full_scale_dbm

    def set_tx_full_scale(self, level_dbm: float) -> float:
        return self._set_level("tx", level_dbm if self._settings.transmit else -math.inf)

    def set_rx_full_scale(self, level_dbm: float) -> float:
        return self._set_level("rx", level_dbm)

    def retune(self, offset_hz: float) -> None:
        self._flush_in_lock_step()
        self._chips.tune(offset_hz)

    def _running(self) -> Streams:
        if self._streams is None:
            raise RadioError(f"the streams of {self._settings.name} are not open")
        return self._streams

    def write(self, block: np.ndarray | None) -> None:
        streams = self._running()
        streams.put(self._silence if block is None else self._encode(block))

    def _encode(self, block: np.ndarray) -> bytes:
        name = self._settings.name
        if block.shape != self._shape:
            raise SettingError(f"{name} takes blocks of shape {self._shape}, not {block.shape}")
        if not self._settings.transmit and block.any():
            raise SettingError(f"{name} was opened without permission to transmit")
        if (data := samples.encode(block, self._levels["tx"].excess)) is None:
            raise SettingError(f"{name} was given samples that are not finite")
        return data

    def read(self) -> np.ndarray:
        level = self._levels["rx"]
        block = samples.decode(self._running().get(), level.excess)
        if self._settings.guard_receivers:
            self._guard(block, level.full_scale_dbm)
        return block

    def _guard(self, block: np.ndarray, full_scale_dbm: float) -> None:
        """At a higher gain, such a level only clips, and whoever sets the gain then lowers it."""
        self._blocks_at_this_gain += 1
        # Those that were queued when the gain changed are scaled wrongly.
        stale = self._blocks_at_this_gain * block.shape[1] <= 2 * self._settings.latency_samples
        if stale or full_scale_dbm <= self._rx_limit_dbm:
            return
        level_dbm = full_scale_dbm + 2 * ratio_to_db(float(np.sort(np.abs(block))[:, -_PEAK_SAMPLES].max()))
        if level_dbm > self._rx_limit_dbm:
            raise OverloadError(
                f"a receiver of {self._settings.name} got {level_dbm:+.1f} dBm or more, and it is "
                f"damaged above {RX_DAMAGE_DBM:+g} dBm",
                "Move the antennas apart, put an attenuator on that receiver, or lower server.power_dbm",
            )

    def check_streams(self) -> None:
        """Bring `take_faults` up to this moment. Otherwise it may be 50 ms behind."""
        self._running().check()

    def take_faults(self) -> list[Loss]:
        faults, self._faults = self._faults, []
        return faults + (self._streams.take_faults() if self._streams else [])

    def _close_streams(self) -> None:
        if streams := self._streams:
            self._faults += streams.take_faults()
            streams.close()
            self._streams = None

    def close(self) -> None:
        with safety.uninterrupted(), self._closing:
            if self._closed:
                return
            self._closed = True
            problems = self._chips.silence(self._close_streams)
            self._link.close()
            problems = self._silence_over_new_connection() if problems and self._chips.may_radiate else []
            safety.release(self.close)
        if problems:
            log.error("%s may still be transmitting, so unplug it. %s", self._settings.name, problems[0])

    def _silence_over_new_connection(self) -> list[str]:
        """Over a new connection, and only if the same radio answers."""
        changes = {"timeout_s": _RECONNECT_TIMEOUT_S, "serial": self.identity["serial"]}
        try:
            with closing(Connection(self._settings.model_copy(update=changes))) as link:
                return Transceiver(link, self._settings).silence(link.destroy_buffers)
        except RadioError as error:
            return [str(error)]
