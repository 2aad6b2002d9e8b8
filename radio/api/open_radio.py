"""From URIs and keywords to an open `Radio`."""

import logging
import math
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any

from radio.api.radio import Radio
from radio.api.stream_thread import StreamThread
from radio.arguments import flag, number, whole
from radio.devices.blocks import block_samples, lock_step_uris
from radio.devices.pluto import library, transfers
from radio.devices.pluto.device import PlutoDevice
from radio.devices.pluto.settings import PlutoSettings
from radio.errors import SettingError
from radio.phy.timetable import Delays
from radio.units import dbm_to_w

log = logging.getLogger(__name__)

_MOST_RADIOS = 32  # each takes three threads and three connections
_LOCK_STEP_TIMEOUT_S = 60.0  # a busy host slows a simulation down, and that is no fault of a radio


def open_radio(
    uri: str | Sequence[str],
    *,
    carrier_hz: float,
    sample_rate_hz: float = 1e6,
    channels: int | Sequence[int] = 1,
    serial: str | Sequence[str | None] | None = None,
    transmit: bool = False,
    ceiling_dbm: float = -10.0,
    rx_full_scale_dbm: float = -20.0,
    reference_hz: float = 40e6,
    quadrature_calibration: bool = False,
    latency_s: float = 0.06,
    max_stream_offset_s: float = 0.02,
    timeout_s: float = 2.5,
) -> Radio:
    """Open one radio, or several on one reference clock as an array, and start its streams.

    Use the result in a `with` block. Without `transmit` it only listens, and with it no port sends more
    than `ceiling_dbm`. A radio that does not have its `serial` is refused untouched. `channels` is one
    number for all radios or one for each. docs/radio.md has the rest.
    """
    uris = _uris(uri)
    counts = channels if isinstance(channels, Sequence) else [channels] * len(uris)
    counts = [whole("channels", count, 1, 4) for count in _for_each("channels", counts, uris)]
    serials = [None] * len(uris) if serial is None else _for_each("serial", serial, uris)
    if not all(one is None or (isinstance(one, str) and one) for one in serials):
        raise SettingError(f"a serial must be text or None, not {serial!r}")
    if flag("quadrature_calibration", quadrature_calibration) > flag("transmit", transmit):
        raise SettingError("quadrature_calibration radiates, so it needs transmit=True")
    rate_hz = number("sample_rate_hz", sample_rate_hz, 1e5, 61.44e6)
    delays = _delays(rate_hz, latency_s, max_stream_offset_s)
    rx_full_scale_w = dbm_to_w(number("rx_full_scale_dbm", rx_full_scale_dbm, -120, 30))
    timeout_s = number("timeout_s", timeout_s, 0.1, 600)
    lock_step = lock_step_uris.issuperset(uris)
    common: dict[str, Any] = {
        "carrier_hz": number("carrier_hz", carrier_hz, 1e6, 1e10),
        "sample_rate_hz": rate_hz,
        "reference_hz": round(number("reference_hz", reference_hz, 10e6, 80e6)),
        "transmit": transmit,
        "ceiling_dbm": number("ceiling_dbm", ceiling_dbm, -80, 30),
        "quadrature_calibration": quadrature_calibration,
        "latency_samples": delays.latency,
        "timeout_s": max(timeout_s, _LOCK_STEP_TIMEOUT_S * lock_step),
        "slack_s": _LOCK_STEP_TIMEOUT_S * lock_step,
    }
    settings = [
        PlutoSettings(name=_name(n, len(uris)), uri=uris[n], channels=counts[n], serial=serials[n], **common)
        for n in range(len(uris))
    ]
    return Radio(open_and_stream(settings, delays, rx_full_scale_w), transmit)


def _delays(rate_hz: float, latency_s: float, max_stream_offset_s: float) -> Delays:
    latency = number("latency_s", latency_s, 0.02, 0.5) * rate_hz
    block = block_samples(rate_hz, transfers.shortest_block(latency))
    return Delays(
        block=block,
        latency=math.ceil(latency / block) * block,
        stream_offset=round(number("max_stream_offset_s", max_stream_offset_s, 1e-3, 0.1) * rate_hz),
        control=0,
        solver=0,
    )


def open_and_stream(
    radios: Sequence[PlutoSettings], delays: Delays, rx_full_scale_w: float, tx_full_scale_w: float = math.inf
) -> StreamThread:
    """Sending is at the ceiling, unless that is over the full scale. If any radio fails, all are closed."""
    stop = threading.Event()
    with ExitStack() as stack:
        devices: list[PlutoDevice] = []
        for settings in radios:
            device = stack.enter_context(closing(PlutoDevice(settings, stop)))
            for earlier, other in zip(radios, devices, strict=False):
                if device.is_same_radio(other):
                    raise SettingError(
                        f"{earlier.uri} and {settings.uri} are one radio: name each radio once"
                    )
            devices.append(device)
            model = device.identity["model"]
            overload = transfers.usb_overload(settings, model, settings.transmit, "sample_rate_hz")
            if overload and not settings.slack_s:  # where time waits for the host, nothing is lost
                log.warning("%s, so it may lose samples; %s", *overload)
        rate_hz, ceiling_w = (
            radios[0].sample_rate_hz,
            min(dbm_to_w(min(radio.ceiling_dbm for radio in radios)), tx_full_scale_w),
        )
        streamer = StreamThread(devices, delays, rate_hz, ceiling_w, rx_full_scale_w, stop)
        stack.pop_all()
    return streamer


def _name(index: int, radios: int) -> str:
    return f"radio {index + 1}" if radios > 1 else "the radio"


def _uris(uri: object) -> list[str]:
    uris = [uri] if isinstance(uri, str) else uri
    if not isinstance(uris, Sequence) or not all(isinstance(one, str) for one in uris):
        raise SettingError(f"uri must be text, or a list of texts for an array, not {uri!r}")
    whole("the number of radios", len(uris), 1, _MOST_RADIOS)
    for index, one in enumerate(uris):
        library.check_uri(_name(index, len(uris)), one)
    folded = [one.casefold() for one in uris]
    if twice := next((one for one in folded if folded.count(one) > 1), None):
        raise SettingError(f"two radios have the URI {twice}: name each radio once")
    return list(uris)


def _for_each(name: str, value: object, uris: list[str]) -> list[Any]:
    values = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    if len(values) != len(uris):
        raise SettingError(f"{name} needs one entry for each of the {len(uris)} radios, not {value!r}")
    return values
