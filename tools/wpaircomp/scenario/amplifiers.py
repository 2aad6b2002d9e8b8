"""What follows the ports of a bench's radios: amplifiers and antennas, and the limit on what they radiate.

`server.power_dbm` is at the antennas, after any amplifier. `bench.ceiling_dbm` is at the radios' ports.
"""

from collections.abc import Iterator

import numpy as np

from radio.aircomp.charging import even_power_w, tone_choices
from radio.aircomp.settings import LinkSettings
from radio.power.tones import counted_tones
from radio.sim.amplifiers import Amplifiers
from radio.units import db_to_ratio, dbm_to_w, w_to_dbm
from wpaircomp.errors import InputError
from wpaircomp.record.notice import Notice, assumed, ignored
from wpaircomp.scenario.bench import BenchRadio
from wpaircomp.scenario.schema import Scenario

_ASSUMED_P1DB_DBM = 30.0
_ROUNDING_DB = 0.05  # so that four antennas of 24 dBm count as 36 dBm


def by_antenna(scenario: Scenario, antennas: int) -> list[BenchRadio]:
    """The radio of each of the server's antennas."""
    radios = [radio for radio in scenario.bench.server for _ in range(radio.channels)]
    return radios or [BenchRadio()] * antennas


def antenna_gains(scenario: Scenario, sensors: int, antennas: int) -> np.ndarray:
    """(K, N, 1): what the antennas at both ends multiply each path's amplitude by."""
    server_db = np.array([radio.antenna_gain_dbi for radio in by_antenna(scenario, antennas)])
    sensors_db = np.array([radio.antenna_gain_dbi for radio in scenario.bench.sensors] or [0.0] * sensors)
    return 10 ** ((sensors_db[:, None] + server_db)[..., None] / 20)


def compression_dbm(radio: BenchRadio) -> float:
    """The output at which its amplifier has lost a decibel of gain."""
    if radio.amplifier_p1db_dbm is not None:
        return radio.amplifier_p1db_dbm
    return _ASSUMED_P1DB_DBM if radio.amplifier_gain_db else np.inf


def simulated_amplifiers(scenario: Scenario) -> Amplifiers | None:
    """Only the driver lowers its ports by their gain. A loopback radio's level is already the antenna's."""
    if not scenario.bench.amplified:
        return None
    radios = by_antenna(scenario, 0)
    return Amplifiers(
        gains=np.array([db_to_ratio(r.amplifier_gain_db * scenario.radio.kind.has_driver) for r in radios]),
        p1db_w=np.array([dbm_to_w(compression_dbm(radio)) for radio in radios]),
    )


def eirp_dbm(scenario: Scenario, settings: LinkSettings) -> float:
    """The most that any beam gives in any direction: the total power times the sum of the antennas' gains."""
    gains = sum(db_to_ratio(r.antenna_gain_dbi) for r in by_antenna(scenario, settings.server_antennas))
    return w_to_dbm(settings.power_w * gains)


def peak_within_eirp_w(scenario: Scenario, settings: LinkSettings) -> float:
    """For a tool that sends at full scale for long, where a run only peaks there."""
    if scenario.bench.max_eirp_dbm is None:
        return settings.peak_w
    spare_db = scenario.bench.max_eirp_dbm - eirp_dbm(scenario, settings)
    return min(settings.peak_w, settings.antenna_power_w * db_to_ratio(spare_db))


def check_amplifiers(scenario: Scenario, settings: LinkSettings) -> Iterator[Notice]:
    bench, most_dbm = scenario.bench, eirp_dbm(scenario, settings)
    if bench.max_eirp_dbm is not None and (excess_db := most_dbm - bench.max_eirp_dbm) > _ROUNDING_DB:
        allowed_dbm = np.floor(10 * (w_to_dbm(settings.antenna_power_w) - excess_db + _ROUNDING_DB)) / 10
        raise InputError(
            f"a beam could radiate {most_dbm:.1f} dBm EIRP, with the gain of the antennas and of the array, "
            f"and bench.max_eirp_dbm is {bench.max_eirp_dbm:g}: lower server.power_dbm to {allowed_dbm:g}"
        )
    if (
        scenario.channel.file
        and (antenna_gains(scenario, settings.sensors, settings.server_antennas) != 1).any()
    ):
        yield assumed("The channel file's gains are taken to include those of the antennas.")
    if not bench.amplified:
        return
    if bench.quadrature_calibration:
        raise InputError(
            "the burst of bench.quadrature_calibration leaves the port at up to +6 dBm, which no setting "
            "limits, and an amplifier would raise it: set the key to false"
        )
    if bench.max_eirp_dbm is None:
        yield assumed(f"A beam may radiate {most_dbm:.1f} dBm EIRP, and no bench.max_eirp_dbm limits it.")
    if any(radio.amplifier_gain_db and radio.amplifier_p1db_dbm is None for radio in bench.server):
        yield assumed(
            f"An amplifier without amplifier_p1db_dbm is taken to compress at {_ASSUMED_P1DB_DBM:g} dBm."
        )
    least_dbm, power_dbm = min(map(compression_dbm, bench.server)), w_to_dbm(settings.antenna_power_w)
    if power_dbm > least_dbm:
        yield ignored(
            f"server.power_dbm is {power_dbm:.4g}, and an amplifier compresses at {least_dbm:g} dBm, so it "
            "radiates less than is stated, and distorts."
        )
    elif settings.sleep:
        tones = tone_choices(settings)[-1]
        if (peak_dbm := w_to_dbm(tones * even_power_w(settings))) > least_dbm:
            yield ignored(
                f"A beam of {counted_tones(tones)} peaks at {peak_dbm:.1f} dBm, and an amplifier "
                f"compresses at {least_dbm:g} dBm, so the rectifiers' curves for it do not hold."
            )


def without_amplifiers(scenario: Scenario) -> Scenario:
    """With the same drive at the ports, for a rehearsal in a room that is not the bench's."""
    if not scenario.bench.amplified:
        return scenario
    gain_db = max(radio.amplifier_gain_db for radio in scenario.bench.server)
    bare = {"amplifier_gain_db": 0.0, "amplifier_p1db_dbm": None}
    return scenario.changed(
        server={"power_dbm": scenario.server.power_dbm - gain_db},
        bench={"server": [radio.model_copy(update=bare) for radio in scenario.bench.server]},
    )
