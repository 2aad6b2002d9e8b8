"""The checks of `wpaircomp doctor` for rectennas: each meter answers, and its DC follows the beam."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from radio.devices.meters import open_meter
from radio.errors import RadioError
from wpaircomp.bench.finding import Finding
from wpaircomp.charging.beam_bench import BeamBench, open_beam_bench
from wpaircomp.errors import WpaircompError
from wpaircomp.scenario.charging_bench import prepare_charging
from wpaircomp.scenario.rectennas import PlacedRectenna
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import with_unit

_DARK_READINGS, _OVER_THE_NOISE = 4, 8
_BEAMS_AN_ANTENNA = 4
_SETTLED = 0.1  # of its DC under a beam, which may be left one `settle_s` after that has ended


def check_meters(scenario: Scenario, transmit: bool, may_open_radios: bool) -> Iterator[Finding]:
    if not scenario.radio.kind.has_driver:
        yield Finding("skip", f"rectennas: the {scenario.radio.backend} back end has no meters")
        return
    plan = prepare_charging(scenario)
    if not plan.experiment.simulated:
        answering = []
        for rectenna in plan.rectennas:
            yield (finding := _check_meter(rectenna))
            answering += [rectenna] * (finding.status == "ok")
        if not answering:
            return
        if not transmit:
            yield Finding(
                "skip", "rectennas: whether they answer to the beam needs sending", "add --transmit"
            )
            return
        plan = replace(plan, rectennas=answering)
    if not may_open_radios:
        yield Finding("skip", "rectennas: no beam is sent until the radios pass")
        return
    try:
        with open_beam_bench(plan, transmit, {}) as bench:
            findings = list(_check_answers(bench))
    except (RadioError, WpaircompError) as error:
        findings = [Finding("FAIL", f"rectennas: {error.cause}", error.remedy)]
    yield from findings


def _check_meter(rectenna: PlacedRectenna) -> Finding:
    try:
        with open_meter(rectenna.require_meter()) as meter:
            reading = with_unit(meter.read_w(), "W")
            return Finding("ok", f"meter of {rectenna.name}: {meter.identity}, which reads {reading}")
    except (RadioError, WpaircompError) as error:
        return Finding("FAIL", error.cause, error.remedy)


def _check_answers(bench: BeamBench) -> Iterator[Finding]:
    """Random beams, until each rectenna has clearly risen over its readings in the dark."""
    rng = np.random.default_rng(bench.plan.scenario.seed)
    dark_w = np.array([bench.read() for _ in range(_DARK_READINGS)])
    floors_w = np.array([one.keys.floor_w for one in bench.plan.rectennas])
    clear_w = dark_w.mean(axis=0) + _OVER_THE_NOISE * np.maximum(dark_w.std(axis=0, ddof=1), floors_w)
    most_w = dark_w.max(axis=0)
    for _ in range(_BEAMS_AN_ANTENNA * bench.antennas):
        bench.hold_beam(np.exp(2j * np.pi * rng.random(bench.antennas)), 1)
        most_w = np.maximum(most_w, bench.read())
        if (most_w > clear_w).all():
            break
    bench.silence()
    lingers = bench.read() > clear_w + _SETTLED * most_w
    for number, meter in enumerate(bench.bank.meters):
        dark, lit = (
            with_unit(max(level_w, 0.0), "W") for level_w in (dark_w[:, number].mean(), most_w[number])
        )
        text = f"rectenna {meter.name}: {dark} in the dark and up to {lit} under random beams"
        text += f", on {meter.identity}"
        if most_w[number] <= clear_w[number]:
            remedy = "check that this meter is on this rectenna, bring it nearer, or raise server.power_dbm"
            yield Finding("FAIL", f"{text}, so it does not answer to the beam", remedy)
        elif lingers[number]:
            yield Finding("FAIL", f"{text}, but its DC stays when the beam ends", "raise its settle_s")
        else:
            yield Finding("ok", text)
