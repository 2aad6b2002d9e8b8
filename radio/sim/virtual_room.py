"""Virtual Plutos for anyone's tests: an array, some remote radios, and a still room between them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from radio.arguments import flag, number, whole
from radio.devices.blocks import block_samples, lock_step_uris
from radio.errors import SettingError
from radio.sim.channels import FadingChannels, GivenChannels, scatter_sensors
from radio.sim.profiles import PROFILES
from radio.sim.virtual_bench import virtual_bench
from radio.sim.world import World
from radio.units import LIGHT_SPEED_M_PER_S, thermal_noise_w

_MOST_RADIOS = 16  # of each kind; every one is a thread
_TIMEOUT_S = 60.0  # a busy host slows a simulation down, and that is no fault of a radio
_NOISE_FIGURE_DB = 7.0  # this and the next two are the default scenario's
_RICIAN_K = 10.0
_DISTANCES_M = (1.0, 2.0)


@dataclass(frozen=True)
class VirtualRoom:
    array: tuple[str, ...]
    """The URIs of the radios that share a clock and hear each other."""
    remotes: tuple[str, ...]
    """The URIs of one-channel radios, which hear the array and are heard by it, but not by each other."""
    gains: np.ndarray
    """(remotes, the array's channels): the true amplitude gains between antenna ports, either way."""


@contextmanager
def virtual_plutos(
    radios: int = 1,
    *,
    channels: int = 1,
    remotes: int | None = None,
    gains: ArrayLike | None = None,
    coupling_db: float = -30.0,
    carrier_hz: float = 915e6,
    sample_rate_hz: float = 1e6,
    profile: str = "shared-clock",
    seed: int = 0,
    paced: bool = False,
) -> Iterator[VirtualRoom]:
    """Serve an array of `radios` with `channels` each, and `remotes` more, on 127.0.0.1.

    `gains` (remotes, radios * channels) imposes the room. Otherwise it is drawn from `seed`, with one
    remote unless more are asked for. Time waits for the radios' hosts, unless it is `paced` by the clock.
    """
    antennas = whole("radios", radios, 1, _MOST_RADIOS) * whole("channels", channels, 1, 2)
    if remotes is not None:
        whole("remotes", remotes, 1, _MOST_RADIOS)
    if not isinstance(profile, str) or profile not in PROFILES:
        raise SettingError(f"profile must be one of {', '.join(PROFILES)}, not {profile!r}")
    seed, carrier_hz = whole("seed", seed, 0, 2**63 - 1), number("carrier_hz", carrier_hz, 70e6, 6e9)
    rate_hz = number("sample_rate_hz", sample_rate_hz, 521e3, 61.44e6)
    paths = (
        _draw_gains(remotes or 1, antennas, carrier_hz, seed)
        if gains is None
        else _check_gains(gains, remotes, antennas)
    )
    step = block_samples(rate_hz)
    world = World(
        seed=seed,
        carrier_hz=carrier_hz,
        sample_rate_hz=rate_hz,
        noise_w=thermal_noise_w(rate_hz, _NOISE_FIGURE_DB),
        channels=GivenChannels(uplink=paths[None, ..., None], downlink=paths[None, ..., None].conj()),
        coupling_db=number("coupling_db", coupling_db, -200, 0),
        impairments=PROFILES[profile],
        server_radios={f"array radio {index + 1}": channels for index in range(radios)},
        sensor_radios=tuple(f"remote {index + 1}" for index in range(len(paths))),
        cycle_samples=100 * step,  # there are no rounds, and every cycle has the same gains
        first_draw_cycle=0,
        coherence_cycles=1,
        watched=(0, 0),
    )
    with _serve(world, step, flag("paced", paced)) as uris:
        yield VirtualRoom(tuple(uris[:radios]), tuple(uris[radios:]), paths.copy())


@contextmanager
def _serve(world: World, step: int, paced: bool) -> Iterator[list[str]]:
    """The radios' URIs, the array's first."""
    with virtual_bench(world, step, _TIMEOUT_S, paced=paced) as plutos:
        uris = [pluto.uri for pluto in plutos.values()]
        for pluto in plutos.values():
            pluto.run_unhosted()  # so that a test may open any of them, in any order
        lock_step_uris.update(() if paced else uris)
        try:
            yield uris
        finally:
            lock_step_uris.difference_update(uris)


def _draw_gains(remotes: int, antennas: int, carrier_hz: float, seed: int) -> np.ndarray:
    rng, wavelength_m = np.random.default_rng([seed, 2]), LIGHT_SPEED_M_PER_S / carrier_hz
    fading = FadingChannels(
        positions_m=scatter_sensors(remotes, *_DISTANCES_M, rng),
        server_antennas=antennas,
        sensor_antennas=1,
        wavelength_m=wavelength_m,
        spacing_m=wavelength_m / 2,
        path_loss_exponent=2.0,
        rician_k=_RICIAN_K,
        reciprocal=True,
    )
    uplink, _ = fading.draw(0, rng)(0.0)
    return uplink[0, :, :, 0]


def _check_gains(gains: ArrayLike, remotes: int | None, antennas: int) -> np.ndarray:
    try:
        paths = np.array(gains, complex, ndmin=2)
    except (TypeError, ValueError):
        raise SettingError("gains must be an array of numbers") from None
    if paths.shape != (remotes or len(paths), antennas):
        raise SettingError(
            f"gains must have the shape ({remotes or 'remotes'}, {antennas}), not {paths.shape}"
        )
    whole("the number of remotes", len(paths), 1, _MOST_RADIOS)
    if not (np.abs(paths) <= 1).all():
        raise SettingError("gains are amplitude ratios, not decibels: each must have a modulus of at most 1")
    return paths
