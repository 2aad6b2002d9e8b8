"""Whether the sensors of a simulation can be heard at all, worked out before it starts.

With all the server's power P beamed at it, sensor k receives at most `P ‖G_k‖²`. It pays for its pilots
from what it harvests of that, or from its battery. At a pilot power p, their SNR at the server is
`p ‖H_k‖² / σ²` on each subcarrier, summed over the antennas. Every step takes the best case, so a sensor
that falls short here would not be heard in the run.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from radio.aircomp.settings import LinkSettings
from radio.phy import ofdm, pilots
from radio.sim.channels import GivenChannels
from radio.sim.world import World
from radio.units import ratio_to_db, w_to_dbm
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import listed

_LUCKY_FADE = 4.0  # 6 dB over the mean gain, which fading seldom gives
_LEAST_BEACON_SNR = 0.3  # on a subcarrier, for a sensor to keep its clock
_THIN_MARGIN = 4.0  # within 6 dB of the limit, pilots are often missed and rounds fail
_ROOM_GAIN_DB = -35  # of free space at 915 MHz and 1.5 m, which is the default scenario's


@dataclass(frozen=True)
class LinkBudget:
    refusal: str = ""
    """Why no sensor could take part, and the remedies."""
    note: str = ""
    """Which sensors could not, or only barely, if others could."""


def link_budget(scenario: Scenario, settings: LinkSettings, world: World) -> LinkBudget:
    """The channels of real radios are not known beforehand, so nothing is said of them."""
    if not scenario.radio.simulated:
        return LinkBudget()
    mean_gains, best_up, best_down = _power_gains(world)
    received_w = settings.power_w * best_down
    spendable_w = _spendable_w(settings, received_w)
    pilot_margins = _pilot_margins(settings, spendable_w * best_up / (world.noise_w * ofdm.OCCUPANCY))
    beacon_margins = settings.antenna_power_w * best_down / world.noise_w / _LEAST_BEACON_SNR
    if not scenario.radio.kind.has_samples:  # and so no beacon
        beacon_margins = np.full_like(beacon_margins, np.inf)
    margins = np.minimum(pilot_margins, beacon_margins)
    names, best = np.array(settings.sensor_names), int(np.argmax(margins))
    losses_db = -np.array([*map(ratio_to_db, mean_gains)])
    remedies = _remedies(scenario, deaf=beacon_margins[best] < 1)
    loss = f"{names[best]}, the best placed, has a path loss of {losses_db[best]:.0f} dB"
    if not spendable_w.any() and settings.supply(range(settings.sensors)).harvest_w(received_w).any():
        return LinkBudget(
            f"no sensor could be powered: {loss}, and none harvests what its circuit takes. "
            f"Lower sensors.circuit_power_w. {remedies}"
        )
    if not spendable_w.any():
        assert settings.harvester
        return LinkBudget(
            f"no sensor could be powered: {loss}, and none receives more than "
            f"{w_to_dbm(received_w.max()):.0f} dBm, while the rectifier gives nothing under "
            f"{w_to_dbm(settings.harvester.rising_part()[0][0]):.0f} dBm. {remedies}"
        )
    if margins[best] < 1:
        return LinkBudget(
            f"the loss is too great for any sensor to be heard: {loss}, and the link budget is at least "
            f"{math.ceil(-ratio_to_db(max(margins[best], 1e-300)))} dB short. {remedies}"
        )
    # In the usual case there is no lucky fade, and the sensors share the server's power.
    usual = mean_gains * math.prod(world.channels.shape[1:]) / best_up
    usual_pilots = usual if settings.battery_power_w else usual**2 / settings.sensors
    weak = (spendable_w > 0) & (
        np.minimum(pilot_margins * usual_pilots, beacon_margins * usual) < _THIN_MARGIN
    )
    if not weak.any():
        return LinkBudget()
    each = listed(
        f"{name} ({loss_db:.0f} dB)" for name, loss_db in zip(names[weak], losses_db[weak], strict=True)
    )
    quorum = " To begin without them, set link.quorum." * (not weak.all())
    return LinkBudget(
        note=f"These sensors' path loss lets them be heard barely or not at all: {each}. {remedies}.{quorum}"
    )


def _power_gains(world: World) -> tuple[NDArray[np.float64], ...]:
    """(K,) each: the mean of |h|², and the most that ‖H_k‖² and ‖G_k‖² can be expected to reach."""
    channels = world.channels
    links = math.prod(channels.shape[1:])
    if isinstance(channels, GivenChannels):
        up, down = (np.sum(np.abs(way) ** 2, axis=(2, 3)) for way in (channels.uplink, channels.downlink))
        return up.mean(axis=0) / links, up.max(axis=0), down.max(axis=0)
    distance_m = np.linalg.norm(channels.positions_m, axis=1)
    mean = (channels.wavelength_m / (4 * np.pi)) ** 2 * distance_m**-channels.path_loss_exponent
    mean = mean * np.mean(np.broadcast_to(channels.antenna_gains, channels.shape) ** 2, axis=(1, 2))
    return mean, _LUCKY_FADE * links * mean, _LUCKY_FADE * links * mean


def _spendable_w(settings: LinkSettings, received_w: NDArray[np.float64]) -> NDArray[np.float64]:
    """The power of each sensor's pilots: a share of the harvest, spent in a short time, or else all of it."""
    supply = settings.supply(range(settings.sensors))
    in_pilots = settings.pilot_share * settings.payload_symbols / (pilots.REPEATS * settings.sensor_antennas)
    return np.minimum(supply.payload_w(received_w) * max(in_pilots, 1), supply.limit_w)


def _pilot_margins(settings: LinkSettings, snr: NDArray[np.float64]) -> NDArray[np.float64]:
    """The pilots' energy over the least with which `radio.phy.estimation` tells them from noise."""
    links = settings.server_antennas * settings.sensor_antennas
    return snr * pilots.REPEATS * ofdm.SUBCARRIERS / (6 * math.sqrt(links) + 15)


def _remedies(scenario: Scenario, deaf: bool) -> str:
    """Batteries do not help a sensor that is `deaf` to the server's beacon, unless that gets louder too."""
    nearer = "Bring the sensors nearer (sensors.distance_m or sensors.positions_m)"
    if scenario.channel.file:
        nearer = f"Scale the file with channel.mean_gain_db (such as {_ROOM_GAIN_DB})"
    if scenario.sensors.capacitance_f is not None:
        return f"{nearer}, or raise {'server.power_dbm' if deaf else 'sensors.peak_power_dbm'}"
    batteries = "give the sensors batteries with" if scenario.sensors.power_dbm is None else "raise"
    return f"{nearer}, or {batteries} sensors.power_dbm{' and' if deaf else ', or'} raise server.power_dbm"
