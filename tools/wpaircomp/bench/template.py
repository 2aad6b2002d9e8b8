"""The bench file that `wpaircomp init` writes."""

from pathlib import Path

from radio.devices.pluto.transfers import SAFE_RATE_HZ, SAFE_SHARE, USB_BYTES_PER_S, traffic_bytes_per_s
from wpaircomp.errors import InputError
from wpaircomp.files.writing import refuse_existing, replacing
from wpaircomp.wording import counted

_HEAD = """\
# {title}
# docs/bench.md explains the wiring and every key of [bench].
#
#   wpaircomp run {name} --backend virtual-pluto    a rehearsal, with no radio
#   wpaircomp doctor {name}                         checks the radios, sending nothing
#   wpaircomp doctor {name} --transmit              checks clocks and links too
#   wpaircomp run {name} --transmit                 the experiment
#
# A receiver is damaged above +2.5 dBm: never join two ports without 30 dB of attenuation.

format_version = 1
rounds = 20

[radio]
backend = "pluto"
carrier_hz = 915e6          # licence-free in the Americas, but not in Europe: check your own rules
sample_rate_hz = {rate_khz:g}e3      # up to {traffic:g} MB/s a radio, where USB can be trusted with {safe:g}

[server]
power_dbm = -6.0            # mean, at each antenna; peaks are 6 dB higher

[link]
{clocks}
max_stream_offset_s = 0.02  # how far apart a node's streams may start; USB takes some milliseconds
# A host's work is mostly for each round, so long ones spare it. This makes a round every 47 ms.
payload_symbols = 128       # if the sensors move, 40 of each follow the channel better
energy_symbols = 128
solve_time_s = 0.2          # from one design to the next; each payload is still precoded afresh
{passes}

[data]
store_values = false        # generated readings would only fill the disk; those of --data are kept anyway

[impairments]
host_latency_s = 0.06       # how far ahead the nodes write; `wpaircomp doctor` says if it must be longer

[bench]
ceiling_dbm = 0.0           # no port is driven above this, which is nominal until it is calibrated
# Each radio calibrates its transmitter at the carrier as it opens, which lowers its leakage and image. That
# radiates a brief tone which the ceiling does not limit. It happens only with --transmit.
quadrature_calibration = true
# calibration = "calibration.json"    # written by `wpaircomp calibrate`

# Radios are never searched for. Give each its uri, as usb:BUS.DEVICE.INTERFACE or ip:HOST; `iio_info -s`
# lists them. Add the serial that `wpaircomp doctor` shows, and a radio in the wrong place is refused.
"""

_CLOCKS = {
    "shared": 'clocks = "shared"           # every radio on one 40 MHz source; "free" if each sensor has its '
    "own crystal",
    "free": 'clocks = "free"             # each sensor follows the server\'s carrier with its own crystal',
}

_FOR_AN_ARRAY = """\
passes = 2                  # a sum gets a correction pass, which helps most in a fade,
stop_nmse_db = -30.0        # unless its estimated error is already under this"""

_FOR_ONE_ANTENNA = """\
packing = "real"            # one antenna cannot undo a sensor's phase error, and this packing forgives it
passes = 3                  # a sum gets up to two correction passes, which matter when people move,
stop_nmse_db = -30.0        # unless its estimated error is already under this

[sensors]
storage_j = 1e-6            # energy storage, which bridges the fades of a single antenna"""

_RADIO = """
[[bench.{table}]]{gap}# {comment}
uri = ""
# serial = ""
{reference}channels = {channels}
"""
_REFERENCE = "# reference_hz = 40e6       # the frequency of its clock source\n"


def template(name: str, server_radios: int, sensors: int, channels: int = 2, clocks: str = "shared") -> str:
    """`channels` are those of each server radio, and `clocks` says what the sensors have."""

    def radio(table: str, comment: str, channels: int, has_source: bool) -> str:
        gap, reference = " " * (18 - len(table)), _REFERENCE * has_source
        return _RADIO.format(table=table, gap=gap, comment=comment, reference=reference, channels=channels)

    antennas, shared = server_radios * channels, clocks == "shared"
    title = f"A bench of {server_radios + sensors} Plutos: a server with {counted(antennas, 'antenna')}, and "
    title += f"{counted(sensors, 'sensor')}."
    if server_radios > 1:
        title += "\n# The server's radios must share one reference clock."
    elif channels == 1 and not shared:
        title += "\n# All are as they come from the shop, with one channel and their own crystal."
    text = _HEAD.format(
        title=title,
        name=name,
        rate_khz=SAFE_RATE_HZ / 1e3,
        traffic=traffic_bytes_per_s(channels, SAFE_RATE_HZ) / 1e6,
        safe=SAFE_SHARE * USB_BYTES_PER_S / 1e6,
        clocks=_CLOCKS[clocks],
        passes=_FOR_ONE_ANTENNA if antennas == 1 else _FOR_AN_ARRAY,
    )
    for n in range(server_radios):
        pair = f"antennas {2 * n + 1} and {2 * n + 2}; two channels need a Pluto in 2r2t"
        text += radio(
            "server", pair if channels == 2 else f"antenna {n + 1}", channels, shared or server_radios > 1
        )
    for n in range(sensors):
        text += radio("sensors", f"sensor {n + 1}, in the order of the table of readings", 1, shared)
    return text


def write_template(
    path: Path, server_radios: int, sensors: int, overwrite: bool, channels: int = 2, clocks: str = "shared"
) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: name a file in a folder that exists")
    refuse_existing(path, overwrite)
    name = path.name if path.name.isprintable() else "FILE"
    with replacing(path) as stream:
        stream.write(template(name, server_radios, sensors, channels, clocks).encode())
