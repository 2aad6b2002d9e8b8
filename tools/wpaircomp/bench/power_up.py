"""Coming up from low power, so that no receiver of the bench ever gets enough to harm it."""

import logging
import math
from functools import partial

import numpy as np

from radio.aircomp.charging import even_power_w
from radio.aircomp.settings import LinkSettings
from radio.devices.pluto.levels import RX_DAMAGE_DBM, RX_LIMIT_DBM
from radio.errors import RadioError
from radio.units import dbm_to_w, w_to_dbm
from wpaircomp.bench.characterisation.surveyed_rig import retry_on_loss
from wpaircomp.bench.rig import Rig, bench_radios, open_rig
from wpaircomp.bench.tones import find_tone, search_span_hz, send_in_turn
from wpaircomp.errors import RunError
from wpaircomp.scenario.experiment import Experiment

log = logging.getLogger(__name__)

_FIRST_DBM = -40.0  # harmless on a bare cable, even behind 30 dB of gain that the file does not name
_STEP_DB = 15.0
_SURELY_OURS_DBM = -50.0  # a weaker tone may be a spur, and is still harmless one step higher


def check_receivers(experiment: Experiment, with_sensors: bool = True) -> None:
    """Before a run with amplifiers. It opens the radios, and closes them again."""
    if experiment.scenario.bench.amplified:
        log.info("coming up from low power, to check every receiver")
        try:
            with (
                bench_radios(experiment, transmit=True) as (server, sensors),
                open_rig(server + sensors * with_sensors, experiment.settings) as rig,
            ):
                power_up(rig, experiment.settings)
        except RadioError as error:
            raise RunError(error.cause, error.remedy) from None


def power_up(rig: Rig, settings: LinkSettings) -> tuple[str, float] | None:
    """Send a tone from each of the server's ports in rising steps, while every port listens.

    From each step it works out the most that a receiver can get: all the antennas at their peak, and in phase
    there. It raises `RunError` as soon as that is too much. Otherwise it returns the port that can get the
    most, with that level in dBm, if any hears enough to tell.
    """
    antennas, peak_w = settings.server_antennas, settings.peak_w
    rig.set_rx_full_scales(dict.fromkeys(rig.devices, math.inf))
    senders = {port.radio for port in rig.ports[:antennas]}
    span_hz = search_span_hz(rig.carrier_hz, rig.rate_hz)
    top_dbm = w_to_dbm(even_power_w(settings))
    worst = None
    try:
        for level_dbm in (*np.arange(_FIRST_DBM, top_dbm - 1, _STEP_DB), top_dbm):
            rig.set_tx_full_scale(level_dbm + 3, senders)
            power_w = min(dbm_to_w(level_dbm), float(rig.tx_full_scale[:antennas].min()) ** 2 / 2)
            turns = retry_on_loss(partial(send_in_turn, rig, np.eye(antennas, len(rig.ports)), power_w))
            heard_w = np.array(
                [[find_tone(row, rig.rate_hz, span_hz).power_w for row in turn] for turn in turns]
            )
            heard_w *= heard_w > dbm_to_w(_SURELY_OURS_DBM)
            most_w = np.sqrt(heard_w * peak_w / power_w).sum(axis=0) ** 2
            if most_w.any():
                worst = str(rig.ports[int(most_w.argmax())]), w_to_dbm(float(most_w.max()))
                _refuse_harm(*worst, w_to_dbm(power_w))
    finally:
        rig.set_tx_full_scale(-math.inf)
    return worst


def _refuse_harm(port: str, most_dbm: float, sent_dbm: float) -> None:
    if most_dbm > RX_LIMIT_DBM:
        raise RunError(
            f"at full power, the receiver on {port} could get {most_dbm:+.1f} dBm. The limit is "
            f"{RX_LIMIT_DBM:+g} dBm, since it is damaged above {RX_DAMAGE_DBM:+g} dBm and levels can be some "
            f"decibels off. Nothing was sent above {sent_dbm:.0f} dBm",
            f"Lower server.power_dbm by {math.ceil(most_dbm - RX_LIMIT_DBM)} dB, or give that receiver as "
            "much more attenuation or distance",
        )
