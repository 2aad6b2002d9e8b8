"""An open bench for power transfer: the array that sends, the receivers that are watched, and the meters."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np

from radio.aircomp.charging import even_power_w
from radio.api.beaming import BeamingRadio
from radio.api.open_radio import open_and_stream
from radio.api.stream_thread import StreamThread
from radio.devices.meters import DcMeter, MeterBank, MeterSettings, function_meter, open_meter
from radio.devices.meters.calls import Call
from radio.errors import SettingError
from radio.nodes.server.charging_waveform import beam_samples, check_tones_fit
from radio.power.tones import counted_tones, most_tones
from radio.sim.world import Truth
from radio.units import dbm_to_w, w_to_dbm
from wpaircomp.bench.power_up import power_up
from wpaircomp.bench.radios import check_radios, require_libiio, require_transmit_flag
from wpaircomp.bench.rig import bench_radios, open_rig
from wpaircomp.errors import InputError
from wpaircomp.scenario.amplifiers import compression_dbm
from wpaircomp.scenario.charging_bench import ChargingBench
from wpaircomp.scenario.node_records import PlutoRadio

OwnMeters = Mapping[str, Callable[[], float]]
"""A caller's functions, in place of the meters of the rectennas with those names."""

_LEAST_GAIN_W = 1.0  # a receive full scale that no radio reaches, so that a harmful level can be seen
_MUTED_W = 1e-15  # a transmit full scale under any radio's lowest


@dataclass
class Rehearsal:
    """What a simulated room tells. Beams are never chosen by it."""

    meters: list[MeterSettings] = field(default_factory=list)
    truth: Truth | None = None


@dataclass(frozen=True)
class Limits:
    """At each antenna."""

    mean_w: float
    peak_w: float
    compresses: bool
    """Whether an amplifier sets that peak."""

    @classmethod
    def of(cls, plan: ChargingBench) -> "Limits":
        settings = plan.experiment.settings
        mean_w = even_power_w(settings)
        linear_w = max(dbm_to_w(min(map(compression_dbm, plan.experiment.scenario.bench.server))), mean_w)
        return cls(mean_w, min(settings.peak_w, linear_w), linear_w < settings.peak_w)

    @property
    def most_tones(self) -> int:
        return most_tones(self.mean_w, self.peak_w)

    def check_tones(self, tones: int, mean_w: float) -> None:
        if self.compresses and tones > most_tones(mean_w, self.peak_w):
            raise InputError(
                f"{counted_tones(tones)} would peak at {w_to_dbm(tones * mean_w):.1f} dBm, and an amplifier "
                f"compresses at {w_to_dbm(self.peak_w):.4g} dBm: send fewer, or lower server.power_dbm"
            )
        try:
            check_tones_fit(tones, mean_w, self.peak_w)
        except SettingError as error:
            raise InputError(error.cause, error.remedy) from None


class BeamBench:
    """Covariances are in units of one antenna's mean power, so a weight of one is `server.power_dbm`."""

    def __init__(
        self, plan: ChargingBench, radio: BeamingRadio, bank: MeterBank, rehearsal: Rehearsal
    ) -> None:
        settings = plan.experiment.settings
        self.plan, self.radio, self.bank, self.rehearsal = plan, radio, bank, rehearsal
        self.names = [one.name for one in plan.rectennas]
        self.antennas, self.limits = settings.server_antennas, Limits.of(plan)
        self.radiated_w = 0.0
        """Of what is held: calculated from the transmitters' levels, and not measured."""
        self._rate_hz = settings.sample_rate_hz
        self._settling = math.ceil(max(one.keys.settle_s for one in plan.rectennas) * self._rate_hz)
        self._settled_at, self._full_scale_w = 0, _MUTED_W
        radio.burst_w = self.limits.mean_w

    @property
    def time_s(self) -> float:
        """Air time, since the radios were opened."""
        return self.radio.samples / self._rate_hz

    @property
    def simulated(self) -> bool:
        return self.plan.experiment.simulated or self.radio.identities[0]["kind"] == "virtual"

    def hold(self, covariances: np.ndarray, shares: Sequence[float] | np.ndarray, tones: int) -> np.ndarray:
        """(B, N, N) in quick turns. Returns them as sent, which is weaker where their peaks would not fit."""
        limits = self.limits
        limits.check_tones(tones, limits.mean_w * float(np.diagonal(covariances, 0, 1, 2).real.max()))
        beams = [beam_samples(limits.mean_w * covariance, tones, limits.peak_w) for covariance in covariances]
        self.hold_periods(np.array([beam.samples for beam in beams]), shares)
        return covariances * np.array([beam.power_share for beam in beams])[:, None, None]

    def hold_periods(
        self, periods: np.ndarray, shares: Sequence[float] | np.ndarray, full_scale_w: float = math.inf
    ) -> None:
        """(B, N, PERIOD), in square roots of watts. The carrier's leakage falls with the full scale."""
        self._set_full_scale(min(full_scale_w, self.plan.experiment.settings.peak_w))
        self.radio.hold(periods, np.asarray(shares))
        self._settled_at = self.radio.samples + self._settling
        self.radiated_w = float(np.mean(np.abs(periods) ** 2, axis=2).sum(axis=1) @ shares)

    def hold_beam(self, weights: np.ndarray, tones: int) -> None:
        self.hold(np.outer(weights, weights.conj())[None], [1.0], tones)

    def silence(self) -> None:
        """By the attenuators too, since an amplified carrier's leakage can wake a rectenna."""
        self._set_full_scale(_MUTED_W)
        self.radiated_w, self._settled_at = 0.0, self.radio.samples + self._settling

    def _set_full_scale(self, level_w: float) -> None:
        if level_w != self._full_scale_w:
            self.radio.set_tx_full_scale(level_w)
            self._full_scale_w = level_w

    def read(self) -> np.ndarray:
        """(K,) DC watts, once they have settled. A reading during which the beam had a gap is repeated."""
        attempts = iter([self._settled_at - self.radio.samples])
        return self.radio.undisturbed(lambda: self._read_after(next(attempts, self._settling)))

    def _read_after(self, samples: int) -> np.ndarray:
        self.radio.wait(samples)
        reading = Call(self.bank.read_w)
        while not reading.wait(0):  # each meter has its own deadline
            self.radio.wait(1)
        return reading.result()


def check_bench(plan: ChargingBench, transmit: bool) -> None:
    if not plan.rectennas:
        raise InputError("the scenario names no rectenna: add one under [[bench.rectennas]]")
    if not plan.experiment.simulated:
        require_transmit_flag(plan.scenario, transmit)
    require_libiio()


@contextmanager
def open_beam_bench(plan: ChargingBench, transmit: bool, own: OwnMeters) -> Iterator[BeamBench]:
    """It opens the meters first, then comes up from low power, and is silent until a beam is held."""
    experiment, settings, rehearsal = plan.experiment, plan.experiment.settings, Rehearsal()
    check_bench(plan, transmit)
    with ExitStack() as stack:
        server, sensors = (
            [radio.model_copy(update={"guard_receivers": True}) for radio in radios]
            for radios in stack.enter_context(
                bench_radios(
                    experiment,
                    transmit=True,
                    publish=lambda truth: setattr(rehearsal, "truth", truth),
                    on_meters=rehearsal.meters.extend,
                )
            )
        )
        check_radios(server, sensors, settings)
        listeners = [radio.model_copy(update={"transmit": False}) for radio in sensors]
        bank = stack.enter_context(MeterBank(_open_meters(plan, rehearsal, own)))
        with open_rig([*server, *listeners], settings) as rig:
            power_up(rig, settings)

        def stream(radios: list[PlutoRadio]) -> StreamThread:
            streamer = open_and_stream(radios, settings.timetable.delays, _LEAST_GAIN_W, _MUTED_W)
            stack.callback(streamer.close)
            return streamer

        watched = [stream([radio]) for radio in listeners]
        array = stream(server)
        for streamer in watched:  # an unwatched receiver stops the array too
            streamer.tell_of_failure(array.fail)
        yield BeamBench(plan, BeamingRadio(array, transmit=True), bank, rehearsal)


def _open_meters(plan: ChargingBench, rehearsal: Rehearsal, own: OwnMeters) -> Iterator[DcMeter]:
    virtual = {meter.name: meter for meter in rehearsal.meters}
    for one in plan.rectennas:
        if one.name in own:
            yield function_meter(one.name, own[one.name], one.keys.timeout_s, one.keys.floor_w)
        else:
            yield open_meter(virtual.get(one.name) or one.require_meter())
