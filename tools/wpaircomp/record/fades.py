"""Which sensors should be moved, from their path gains. `doctor` and a run apply the same rule."""

import math
from collections.abc import Iterator, Mapping
from statistics import median

from radio.aircomp.settings import LinkSettings
from radio.units import LIGHT_SPEED_M_PER_S, ratio_to_db
from wpaircomp.record.notice import Kind, Notice

_WEAK_SNR_DB = 20.0  # under which a sensor keeps the error of a small sum above about -25 dB
_FADE_DB = 10.0  # under the median of the others


def arrival_snr_db(settings: LinkSettings, sensor: int, down: float, up: float, noise_w: float) -> float:
    """If it sends all that it can. `down` and `up` are power gains, summed over the server's antennas.

    It gets an equal share of the server's power, or what the antennas would give it without any beam.
    """
    received_w = settings.power_w * down / min(settings.sensors, settings.server_antennas)
    snr = settings.supply(sensor).payload_w(received_w) * up / noise_w
    return ratio_to_db(snr) if snr > 0 else -math.inf


def fade_notices(settings: LinkSettings, snrs_db: Mapping[int, float]) -> Iterator[Notice]:
    """For weak sensors that lie far under the others. One antenna has no diversity, so its weakest counts."""
    snrs_db = {sensor: snr_db for sensor, snr_db in snrs_db.items() if math.isfinite(snr_db)}
    for sensor, snr_db in snrs_db.items():
        others_db = [level for other, level in snrs_db.items() if other != sensor]
        under_db = median(others_db) - snr_db if others_db else 0.0
        limits = settings.server_antennas == 1 and snr_db == min(snrs_db.values())
        if snr_db < _WEAK_SNR_DB and (limits or under_db >= _FADE_DB):
            yield Notice(
                Kind.FADE,
                "{name} arrives only {snr_db:.0f} dB over the noise"
                + ", and {under_db:.0f} dB under the others" * (under_db >= _FADE_DB)
                + ", so it stands in a fade or too far away.",
                "Move it by about {step_cm:.0f} cm, or closer to the server.",
                name=settings.sensor_names[sensor],
                snr_db=snr_db,
                under_db=under_db,
                step_cm=100 * LIGHT_SPEED_M_PER_S / settings.carrier_hz / 4,
            )
