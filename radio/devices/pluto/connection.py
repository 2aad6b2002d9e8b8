"""One radio's pyadi-iio object, with errors that say what happened and settings that are read back.

The driver reaches a few private members of pyadi-iio, as of 0.0.21, because kernel buffers and the opening of
a stream have no public ones.
"""

import errno
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

from radio.devices.blocks import VIRTUAL_DESCRIPTION
from radio.devices.pluto import library
from radio.devices.pluto.settings import PlutoSettings
from radio.errors import RadioError, SettingError

T = TypeVar("T")

_PHY, _PHY_B = "ad9361-phy", "ad9361-phy-B"
_TX_CORE, _TX_CORE_B = "cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B"
_RX_CORE, _RX_CORE_A = "cf-ad9361-lpc", "cf-ad9361-A"

_SYNC_LOCK = threading.Lock()

# With these the radio has answered, so the connection is still in step.
_REFUSALS = {errno.EINVAL, errno.EOPNOTSUPP, errno.EBUSY, errno.ENOENT, errno.ENODEV, errno.EIO, errno.ERANGE}
_CAUSES: dict[int | None, str] = {
    # On Windows the binding asks `GetLastError`, and libiio sets only `errno`.
    0: "libiio gives no reason on this system; the radio may be absent or busy, or lack its USB driver",
    errno.EINVAL: "the radio rejected it",
    errno.EBUSY: "another program is using the radio",
    errno.EACCES: f"permission was denied; {library.USB_ACCESS}",
    errno.ETIMEDOUT: "it timed out",
    errno.EPIPE: "the radio stopped answering, or its link dropped",
    errno.ECONNRESET: "the radio's link dropped",
    errno.ECONNREFUSED: "the connection was refused, so no iiod runs at that address",
}
# On USB these may also come from libiio's `usb_sync_transfer`, and then the radio has not answered.
_USB_CAUSES: dict[int | None, str] = {
    errno.ENODEV: "no radio is at that USB address, or it was unplugged",
    errno.EIO: "a USB transfer failed; try another cable, or a port without a hub",
}


class BusyError(RadioError):
    """A buffer is held by another program, or by a connection that the radio has yet to see closed."""


class TooFewChannelsError(SettingError):
    """The radio has fewer than were asked for."""


class Place(NamedTuple):
    """Where attributes live: a device, or one of its channels."""

    device: str
    channel: str | None = None
    output: bool = False


class Connection:
    """Opening it changes nothing on the radio, so one with the wrong serial is left as it was.

    After a call has timed out, libiio hands each later call the answer to the one before. The connection
    is then `lost`, and refuses to be used.
    """

    def __init__(self, settings: PlutoSettings) -> None:
        library.check_uri(settings.name, settings.uri)
        adi, iio = library.load()
        self.name = settings.name
        self.lost: str | None = None
        self._link_causes = _USB_CAUSES if settings.uri.startswith("usb:") else {}
        self._lock = threading.RLock()
        self._places: dict[Place, Any] = {}

        facts, scan_elements = self._connect(settings, lambda: _describe_context(iio.Context(settings.uri)))
        two_chips = _PHY_B in scan_elements
        self.phys = (_PHY, _PHY_B) if two_chips else (_PHY,)
        self.tx_cores = (_TX_CORE, _TX_CORE_B) if two_chips else (_TX_CORE,)
        self.rx_core = _RX_CORE_A if two_chips else _RX_CORE
        self._check_devices(settings.uri, facts, scan_elements.keys())
        self.channels = scan_elements[self.rx_core] // 2
        self.identity = {
            "model": facts.get("hw_model", "FMComms5" if two_chips else "AD936x board"),
            "serial": facts.get("hw_serial", ""),
            "firmware": facts.get("fw_version", f"Linux {facts.get('local,kernel', 'of unknown version')}"),
        }
        self._check_identity(settings)

        # A Pluto's revision says nothing of its mode, so the class follows from the channels it offers.
        one_chip = adi.ad9361 if self.channels > 1 else adi.ad9364
        kind = adi.FMComms5 if two_chips else one_chip
        with _without_chip_sync(adi) if two_chips else nullcontext():
            self.sdr = self._connect(settings, lambda: kind(uri=settings.uri))
        self.set_timeout(settings.timeout_s)
        self.simulated = self.sdr.ctx.description.endswith(VIRTUAL_DESCRIPTION)
        self.identity["kind"] = "virtual" if self.simulated else "hardware"

    def set_timeout(self, timeout_s: float) -> None:
        """The host waits twice as long, so the radio gives up first and the replies stay in order."""
        self.call("setting the timeout", lambda: self.sdr.ctx.set_timeout(round(2000 * timeout_s)))

    def cause_of(self, error: OSError) -> str:
        return (_CAUSES | self._link_causes).get(library.error_number(error), error.strerror or str(error))

    def _connect(self, settings: PlutoSettings, connect: Callable[[], T]) -> T:
        try:
            return connect()
        except Exception as error:  # pyadi-iio wraps the cause in a bare "No device found"
            inner = error if isinstance(error, OSError) else error.__context__
            cause = self.cause_of(inner) if isinstance(inner, OSError) else str(error) or repr(error)
        raise RadioError(
            f"{self.name}: cannot connect to {settings.uri}: {cause}", library.connection_remedy(settings.uri)
        )

    def _check_devices(self, uri: str, facts: dict[str, str], devices: Collection[str]) -> None:
        if _PHY not in devices and "pluto" in facts.get("hw_model", "").casefold():
            raise RadioError(
                f"{self.name}: {uri} is a Pluto whose transceiver did not start",
                "If its refclk_source is external, check that the clock is there, at the frequency that the "
                "radio is set to, and then restart the radio",
            )
        if missing := {*self.phys, *self.tx_cores, self.rx_core}.difference(devices):
            raise SettingError(
                f"{self.name}: {uri} is no AD936x radio: it lacks {', '.join(sorted(missing))}"
            )

    def _check_identity(self, settings: PlutoSettings) -> None:
        serial = self.identity["serial"]
        if settings.serial and serial and serial.casefold() != settings.serial.casefold():
            raise SettingError(
                f"{self.name}: the radio at {settings.uri} has serial {serial}, not {settings.serial}",
                "Every Pluto leaves the factory with the same IP address, and USB addresses change on "
                "replugging",
            )
        if settings.channels > self.channels:
            raise TooFewChannelsError(
                f"{self.name}: {settings.channels} channels are wanted, but the radio at {settings.uri} has "
                f"{self.channels}",
                f"Set channels = {self.channels} for it. A Pluto comes with one channel, and revisions C "
                "and D have two in the mode 2r2t",
            )

    def call(self, what: str, action: Callable[[], T]) -> T:
        """Do something on the control connection, which takes one request at a time."""
        with self._lock:
            if self.lost:
                raise RadioError(self.lost)
            try:
                return action()
            except OSError as error:
                # Raised below, because this traceback would keep libiio's objects alive.
                number = library.error_number(error)
                message = f"{self.name}: {what} failed: {self.cause_of(error)}"
            if number not in _REFUSALS or number in self._link_causes:
                self.lost = message
            raise (BusyError if number == errno.EBUSY else RadioError)(message)

    def _find(self, place: Place) -> Any:
        if place not in self._places:
            owner = self.sdr.ctx.find_device(place.device)
            if owner is not None and place.channel is not None:
                owner = owner.find_channel(place.channel, place.output)
            self._places[place] = owner
        return self._places[place]

    def _attribute(self, place: Place, name: str) -> Any:
        owner = self._find(place)
        tables = (getattr(owner, kind, {}) for kind in ("attrs", "debug_attrs", "buffer_attrs"))
        return next((table[name] for table in tables if name in table), None)

    def _required(self, place: Place, name: str) -> Any:
        if (attribute := self._attribute(place, name)) is None:
            raise SettingError(f"{self.name} has no {_label(place, name)}; update its firmware")
        return attribute

    def has(self, place: Place, name: str) -> bool:
        return self.call("looking up an attribute", lambda: self._attribute(place, name) is not None)

    def read(self, place: Place, name: str) -> str:
        return self.call(f"reading {_label(place, name)}", lambda: self._required(place, name).value).strip()

    def write(self, place: Place, name: str, value: str) -> None:
        what = f"setting {_label(place, name)}" + ("" if "\n" in value else f" to {value}")
        self.call(what, lambda: setattr(self._required(place, name), "value", value))

    def numbers(self, place: Place, name: str) -> list[float]:
        text = self.read(place, name)
        try:
            return [float(word) for word in text.strip("[]").removesuffix("dB").split() or [""]]
        except ValueError:
            raise RadioError(f"{self.name}: {_label(place, name)} is {text!r}, which is no number") from None

    def available(self, place: Place, name: str) -> tuple[float, float, float]:
        """The lowest value, the step and the highest. They depend on the tuning and the filter."""
        numbers = self.numbers(place, f"{name}_available")
        if len(numbers) != 3 or numbers[1] <= 0 or numbers[0] > numbers[2]:
            raise RadioError(f"{self.name}: {_label(place, name)} has no range, only {numbers}")
        return numbers[0], numbers[1], numbers[2]

    def set_word(self, place: Place, name: str, word: str) -> None:
        self.write(place, name, word)
        if (read_back := self.read(place, name)) != word:
            raise RadioError(f"{self.name}: {_label(place, name)} was set to {word}, but reads {read_back}")

    def set_number(self, place: Place, name: str, value: float, tolerance: float = 1e-3) -> None:
        self.write(place, name, str(int(value)) if value == int(value) else f"{value:.6f}")
        self.expect(place, name, value, tolerance)

    def expect(self, place: Place, name: str, value: float, tolerance: float) -> None:
        if not abs((read_back := self.numbers(place, name)[0]) - value) <= tolerance:
            raise RadioError(
                f"{self.name}: {_label(place, name)} was set to {value:.10g}, but reads {read_back:.10g}"
            )

    def take_flag(self, core: str, register: int, bit: int) -> bool:
        """Whether a sticky status bit of an FPGA core is set. Writing it back clears it."""

        def take() -> bool:
            if raised := self._find(Place(core)).reg_read(register) & bit:
                self._find(Place(core)).reg_write(register, raised)
            return bool(raised)

        return self.call(f"reading the status of {core}", take)

    def destroy_buffers(self) -> None:
        with self._lock:
            self.sdr.tx_destroy_buffer()
            self.sdr.rx_destroy_buffer()

    def close(self) -> None:
        """Buffers go first: one that outlives its context crashes the interpreter."""
        with self._lock:
            self.lost = self.lost or f"{self.name} has been closed"
            self.destroy_buffers()
            self._places.clear()
            vars(self.sdr).clear()  # its own close() leaves the context alive in the device objects


@contextmanager
def _without_chip_sync(adi: Any) -> Iterator[None]:
    """pyadi-iio synchronises an FMComms5's chips on connecting, which can set a rate and so radiate.

    It does so again when the driver sets the rate, by when the calibrations are off.
    """
    with _SYNC_LOCK:
        binding, adi.fmcomms5.libad9361 = adi.fmcomms5.libad9361, None
        try:
            yield
        finally:
            adi.fmcomms5.libad9361 = binding


def _describe_context(context: Any) -> tuple[dict[str, str], dict[str, int]]:
    """The context's attributes, and each device's number of scan elements."""
    return dict(context.attrs), {
        device.name: sum(channel.scan_element for channel in device.channels) for device in context.devices
    }


def _label(place: Place, name: str) -> str:
    direction = "output" if place.output else "input"
    channel = f" {direction} {place.channel}" if place.channel else ""
    return f"{name} of {place.device}{channel}"
