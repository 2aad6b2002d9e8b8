"""Loading pyadi-iio and libiio, and keeping from them any address that would make them search."""

import ctypes
import ctypes.util
import errno
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from radio.errors import SettingError

_SONAME = "libiio.so.0"
_RELEASE = "of release 0.26 from github.com/analogdevicesinc/libiio/releases"
_CONDA = "`conda install -c conda-forge libiio=0.26`"
_C_LIBRARY = {
    "win32": f"on Windows, run the installer {_RELEASE}, or {_CONDA}",
    "darwin": f"on macOS, install the package {_RELEASE}, or run {_CONDA}",
}.get(sys.platform, "on Debian or Ubuntu, run `apt-get install libiio0`")
# Windows' cmd knows only double quotes.
INSTALL = (
    f'install libiio 0.2x and its bindings: {_C_LIBRARY}; then `pip install pyadi-iio "pylibiio>=0.25,<1"`'
)
USB_ACCESS = (
    "install the Pluto's udev rule, or join the group plugdev"
    if sys.platform == "linux"
    else "close any other program that has the radio open"
)

# A radio answers in Linux's numbers, whatever the host. 138 is a timeout in the C library of Windows.
_HOST_NUMBERS: dict[int | None, int] = {95: errno.EOPNOTSUPP, 110: errno.ETIMEDOUT, 138: errno.ETIMEDOUT}

# "", "ip:" and "usb:" all mean "whichever radio you can find".
_URI = re.compile(r"ip:[\w\[][\w.:%\[\]-]*|usb:\d+\.\d+(\.\d+)?|local:", re.ASCII)


@contextmanager
def _preferring_libiio_0() -> Iterator[None]:
    """The binding loads whichever libiio `ldconfig` lists first, and that is 1.x where both are installed."""
    find = ctypes.util.find_library

    def find_0(name: str) -> str | None:
        found = find(name)
        if name == "iio" and found and found != _SONAME:
            with suppress(OSError):
                ctypes.CDLL(_SONAME)
                return _SONAME
        return found

    ctypes.util.find_library = find_0
    try:
        yield
    finally:
        ctypes.util.find_library = find


def load() -> tuple[Any, Any]:
    """The modules `adi` and `iio`."""
    try:
        with _preferring_libiio_0():
            iio = import_module("iio")
        major, minor, _ = iio.version
        if major >= 1:
            raise SettingError(
                f"libiio {major}.{minor} is not supported, because pyadi-iio cuts waveforms short and leaves "
                "buffers open with it",
                INSTALL,
                "; ",
            )
        return import_module("adi"), iio
    except (ImportError, OSError, AttributeError, TypeError) as error:
        # Without its C library the binding fails on the first symbol, or on Windows on the name None.
        raise SettingError(f"the Pluto back ends cannot load libiio ({error})", INSTALL, "; ") from None


def error_number(error: OSError) -> int | None:
    """That of an error from libiio, as this system's `errno` module has it."""
    return _HOST_NUMBERS.get(error.errno, error.errno)


def connection_remedy(uri: str) -> str:
    remedy = f"Check its cable, and its address with `iio_info -u {uri}`"
    if sys.platform == "darwin" and uri.startswith("ip:"):
        remedy += (
            ". On macOS, use a Pluto's usb: address, or first put usb_ethernet_mode = ncm in the config.txt "
            "on its drive"
        )
    return remedy


def check_uri(name: str, uri: str) -> None:
    if not _URI.fullmatch(uri):
        problem = f"{uri!r} is not the URI of one radio" if uri else "its uri is empty"
        raise SettingError(
            f"{name}: {problem}",
            "Radios are never searched for: write usb:BUS.DEVICE.INTERFACE or ip:HOST, as "
            "`iio_info -s` lists them",
        )
