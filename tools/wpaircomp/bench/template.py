"""The bench file that `wpaircomp init` writes."""

from pathlib import Path

from wpaircomp.errors import InputError
from wpaircomp.files.writing import refuse_existing, replacing

_HEAD = """\
# A bench of real radios. docs/bench.md explains the wiring and every key of [bench].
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
sample_rate_hz = 840e3      # two channels both ways then need 13.4 MB/s, and USB carries about 15

[server]
power_dbm = -6.0            # mean, at each antenna; peaks are 6 dB higher

[link]
clocks = "shared"           # every radio on one 40 MHz source; "free" if each sensor has its own crystal
max_stream_offset_s = 0.02  # how far apart a node's streams may start; USB takes some milliseconds
# A host's work is mostly for each round, so long ones spare it. This makes a round every 33 ms.
payload_symbols = 128       # if the sensors move, 40 of each follow the channel better
energy_symbols = 128
solve_time_s = 0.2          # from one design to the next; each payload is still precoded afresh
passes = 2                  # a sum gets a correction pass, which helps most in a fade,
stop_nmse_db = -30.0        # unless its estimated error is already under this

[impairments]
host_latency_s = 0.06       # how far ahead the nodes write; raise it if a radio underflows

[bench]
ceiling_dbm = 0.0           # no port is driven above this, which is nominal until it is calibrated
# Each radio calibrates its transmitter at the carrier as it opens, which lowers its leakage and image. That
# radiates a brief tone which the ceiling does not limit. It happens only with --transmit.
quadrature_calibration = true
# calibration = "calibration.json"    # written by `wpaircomp calibrate`

# Radios are never searched for. Give each its uri, as ip:HOST or usb:BUS.DEVICE.INTERFACE; `iio_info -s`
# lists them. Add the serial that `wpaircomp doctor` shows, and a radio in the wrong place is refused.
"""

_RADIO = """
[[bench.{table}]]{gap}# {comment}
uri = ""
# serial = ""
# reference_hz = 40e6       # the frequency of its clock source
channels = {channels}
"""


def write_template(path: Path, server_radios: int, sensors: int, overwrite: bool) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: name a file in a folder that exists")
    refuse_existing(path, overwrite)
    radios = [
        ("server", f"antennas {2 * n + 1} and {2 * n + 2}; two channels need a Pluto in 2r2t", 2)
        for n in range(server_radios)
    ] + [("sensors", f"sensor {n + 1}, in the order of the table of readings", 1) for n in range(sensors)]
    text = _HEAD.format(name=path.name if path.name.isprintable() else "FILE") + "".join(
        _RADIO.format(table=table, gap=" " * (18 - len(table)), comment=comment, channels=channels)
        for table, comment, channels in radios
    )
    with replacing(path) as stream:
        stream.write(text.encode())
