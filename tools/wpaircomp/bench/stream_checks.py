"""Whether a bench's streams fit its USB buses and hold, and if they do not, which settings would."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from radio.devices.pluto.transceiver import LOWEST_RATE_HZ
from radio.devices.pluto.transfers import (
    BUS_BYTES_PER_S,
    SAFE_RATE_HZ,
    SAFE_SHARE,
    traffic_bytes_per_s,
    usb_bus,
)
from radio.errors import LossError, RadioError
from radio.nodes.latency import advise_latency
from wpaircomp.bench.finding import Finding
from wpaircomp.bench.rig import Rig, bench_radios, open_rig
from wpaircomp.errors import InputError
from wpaircomp.scenario.charging_bench import prepare_bench
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import counted

SLOWEST_CLONE_HZ = 2.4e6
"""Under which some clones' firmware is reported to drop samples."""

_MOST_STREAMED = 1 << 21  # at once, since an exchange is held in memory
_LEAST_THROUGHPUT = 0.9  # of the sample rate: a host that keeps up gets nearly all of it
_STRAIN_LATENCIES = 6  # in which a link that carries two thirds of the traffic empties the radio's queues
_WORTH_TRYING = 1.1  # times the last latency
_HALF = "only half of a run's traffic"


def check_buses(scenario: Scenario) -> Iterator[Finding]:
    """From the addresses alone. A Pluto's network address does not show its bus."""
    by_bus: dict[int | None, list[float]] = defaultdict(list)
    for radio in (*scenario.bench.server, *scenario.bench.sensors):
        by_bus[usb_bus(radio.uri)].append(traffic_bytes_per_s(radio.channels, scenario.radio.sample_rate_hz))
    safe = SAFE_SHARE * BUS_BYTES_PER_S
    for bus, needs in by_bus.items():
        radios, needed = counted(len(needs), "radio"), f"{sum(needs) / 1e6:.3g} MB/s"
        text = f"usb: {radios} share bus {bus}, and need {needed}"
        remedy = "move some to another host controller, or lower radio.sample_rate_hz"
        if bus is None:
            text = f"usb: {radios} whose addresses show no bus need {needed} together"
            remedy = f"unless they are on Ethernet or on several buses already, {remedy}"
        text += f"; one bus can be trusted with {safe / 1e6:.0f}"
        if len(needs) > 1 and sum(needs) > safe:
            yield Finding("warn", text, remedy)
        elif len(needs) > 1 and bus is not None:
            yield Finding("ok", text)


def watch_streams(rig: Rig, seconds: float) -> None:
    """Stream zeros. Raises `LossError` if they do not hold."""
    samples = math.ceil(seconds * rig.rate_hz)
    exchanges = math.ceil(samples / _MOST_STREAMED)
    silence = np.zeros((len(rig.ports), math.ceil(samples / exchanges)), np.complex64)
    for _ in range(exchanges):
        rig.exchange(silence)
        # A clone may lack the status bits.
        if rig.real_time and rig.throughput_hz < _LEAST_THROUGHPUT * rig.rate_hz:
            raise LossError(f"only {rig.throughput_hz / 1e6:.2f} MS/s got through")


def check_rate(rig: Rig, seconds: float, transmit: bool) -> Finding:
    watch_streams(rig, seconds)
    span = f"{seconds:g} s" + " of simulated time" * (not rig.real_time)
    streamed = "streamed both ways" if transmit else "received"
    text = f"rate: {counted(len(rig.devices), 'radio')} {streamed} at {rig.rate_hz / 1e6:g} MS/s"
    return Finding("ok", f"{text} for {span}, and lost nothing" + f"; that is {_HALF}" * (not transmit))


class Streaming(NamedTuple):
    """The settings that decide whether streams hold."""

    rate_hz: float
    latency_s: float
    one_channel: bool = False
    """Whether every radio is cut down to its first."""

    def applied_to(self, scenario: Scenario) -> Scenario:
        radios = {
            node: [radio.model_copy(update={"channels": 1}) for radio in getattr(scenario.bench, node)]
            for node in ("server", "sensors") * self.one_channel
        }
        return scenario.changed(
            radio={"sample_rate_hz": self.rate_hz},
            impairments={"host_latency_s": self.latency_s},
            bench=radios,
        )

    def __str__(self) -> str:
        keys = (
            f"radio.sample_rate_hz = {self.rate_hz:.0f}",
            f"impairments.host_latency_s = {self.latency_s:g}",
        )
        return ", ".join([*keys, *["channels = 1 for every radio"] * self.one_channel])


def _lower_rates_hz(rate_hz: float) -> Iterator[float]:
    while rate_hz > SAFE_RATE_HZ:
        rate_hz = max(math.floor(SAFE_SHARE * rate_hz / 1e4) * 1e4, SAFE_RATE_HZ)
        yield rate_hz
    if rate_hz > LOWEST_RATE_HZ:
        yield LOWEST_RATE_HZ


def _candidates(experiment: Experiment, accepted: Callable[[Streaming], bool]) -> Iterator[Streaming]:
    """Lower rates, then longer latencies, and then one channel a radio, which is the greatest loss.

    `accepted` says whether the radios and the scenario took one that has been yielded.
    """
    settings, bench = experiment.settings, experiment.scenario.bench
    usual = Streaming(settings.sample_rate_hz, settings.host_latency_s)
    for rate_hz in _lower_rates_hz(usual.rate_hz):
        yield (slower := usual._replace(rate_hz=rate_hz))
        usual = slower if rate_hz >= SAFE_RATE_HZ and accepted(slower) else usual
    latencies_s = []
    while (latency_s := advise_latency(settings).latency_s or 0.0) > _WORTH_TRYING * settings.host_latency_s:
        latencies_s.append(latency_s)
        settings = settings.model_copy(update={"host_latency_s": latency_s})
    yield from (usual._replace(latency_s=latency_s) for latency_s in latencies_s)
    if any(radio.channels > 1 for radio in (*bench.server, *bench.sensors)):
        yield (usual := usual._replace(one_channel=True))
        yield from (usual._replace(rate_hz=rate_hz) for rate_hz in _lower_rates_hz(usual.rate_hz))
        yield from (usual._replace(latency_s=latency_s) for latency_s in latencies_s)


class _Outcome(Enum):
    HELD = "held"
    LOST = "lost samples"
    STRAINED = "left no margin"
    REFUSED = "was refused"


def _stream(experiment: Experiment, transmit: bool, seconds: float) -> bool:
    """Whether its radios, opened afresh, lose nothing."""
    try:
        with (
            bench_radios(experiment, transmit) as (server, sensors),
            open_rig([*server, *sensors], experiment.settings) as rig,
        ):
            watch_streams(rig, seconds)
    except LossError:
        return False
    return True


def _try(scenario: Scenario, candidate: Streaming, transmit: bool, seconds: float, margin: bool) -> _Outcome:
    """Queues hide a link that is slightly too slow for longer than a test lasts.

    So for a `margin`, it first streams briefly at the rate of which its own is the safe share.
    """
    faster = candidate._replace(rate_hz=round(candidate.rate_hz / SAFE_SHARE))
    try:
        own, strained = (prepare_bench(one.applied_to(scenario)) for one in (candidate, faster))
        if margin and not _stream(strained, transmit, _STRAIN_LATENCIES * candidate.latency_s):
            return _Outcome.STRAINED
        return _Outcome.HELD if _stream(own, transmit, seconds) else _Outcome.LOST
    except (InputError, RadioError):
        return _Outcome.REFUSED


def find_settings(experiment: Experiment, transmit: bool, seconds: float) -> Iterator[Finding]:
    """Try one after another until some hold for `seconds`. The radios must be closed."""
    scenario, outcomes = experiment.scenario, dict[Streaming, _Outcome]()
    held = f"settings: these held for {seconds:g} s" + f" with {_HALF}" * (
        not (transmit or experiment.simulated)
    )
    for candidate in _candidates(experiment, lambda one: outcomes[one] is not _Outcome.REFUSED):
        outcome = outcomes[candidate] = _try(scenario, candidate, transmit, seconds, margin=True)
        if outcome is _Outcome.HELD:
            yield Finding(
                "warn", f"{held}, and briefly at {1 / SAFE_SHARE:g} times the rate", f"set {candidate}"
            )
            return
        yield Finding("skip", f"settings: {candidate} {outcome.value}")
    strained = [candidate for candidate, outcome in outcomes.items() if outcome is _Outcome.STRAINED]
    lightest = min(strained, key=lambda one: (not one.one_channel, one.rate_hz), default=None)
    if lightest and _try(scenario, lightest, transmit, seconds, margin=False) is _Outcome.HELD:
        yield Finding("warn", f"{held}, with no margin", f"set {lightest}, and check them with --seconds 300")
    else:
        yield Finding("skip", "settings: none that were tried held")
