"""Plutos from the shop, with one server antenna: `python -m benchmarks.link_plutos [--dump FILE]`."""

import math
import tomllib
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import typer

from benchmarks.console import Parts, chosen, launch, print_row, print_table
from benchmarks.link_cases import Scenario
from wpaircomp.bench.template import template
from wpaircomp.record.layout import ALL_SENSORS
from wpaircomp.record.round import Round
from wpaircomp.record.score import Errors
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.scoring import score_round
from wpaircomp.testbed.testbed import run_experiment

PEOPLE = ("channel.motion=people", "channel.doppler_hz=1")
BATTERY_DBM = -20
STILL_ROUNDS, LEARNING_ROUNDS, MOVING_ROUNDS = 10, 30, 40
"""Among people, the predictor has had some seconds to learn before the scored rounds."""


class Figures(NamedTuple):
    error_db: float
    """Over all sensors, with a failed round as a result of zero."""
    noise_db: float
    """With noise alone, in one payload and without energy storage, over the whole run."""
    payloads: float
    """For each round, repeats included."""
    incomplete: int
    """Rounds that failed or lacked a sensor."""


def shop_bench(sensors: int, batteries: bool) -> Scenario:
    """As `wpaircomp init --channels 1 --clocks free` writes it."""
    scenario = tomllib.loads(template("bench.toml", 1, sensors, 1, "free"))
    if batteries:
        del scenario["link"]["energy_symbols"]
        scenario["sensors"] = {"power_dbm": BATTERY_DBM}
    return scenario


def measure(scenario: Scenario, seed: int, people: bool, *changes: str, backend: str = "loopback") -> Figures:
    first, count = (LEARNING_ROUNDS, MOVING_ROUNDS) if people else (0, STILL_ROUNDS)
    flags = {"seed": seed, "rounds": first + count, "backend": backend}
    experiment = prepare(load_scenario(scenario, flags, changes=[*PEOPLE * people, *changes]))
    sensors, scored = range(experiment.settings.sensors), list[tuple[Errors, int, bool]]()

    def score(known: Round) -> None:
        result = known.result
        if result.round >= first:
            readings = {sensor: experiment.readings.of(sensor, result.round) for sensor in sensors}
            whole = not result.failure and len(result.heard) == len(sensors)
            scored.append((score_round(experiment, known, readings, None).errors, len(result.cycles), whole))

    noise_db = run_experiment(experiment, None, False, score)["ideal_nmse_db"]
    errors, payloads, whole = zip(*scored, strict=True)
    error_db = sum(errors, Errors()).in_db()[ALL_SENSORS]
    return Figures(error_db or 0.0, noise_db or math.nan, float(np.mean(payloads)), whole.count(False))


def rooms(seeds: int, dump: Path | None) -> None:
    """Two sensors in still rooms, through the driver."""
    boards = [f"bench.{node}_context={dump}" for node in ("server", "sensor") if dump]
    print_table(["Seed", "Error", "Noise alone", "Difference", "Payloads a sum", "Incomplete rounds"])
    errors_db = []
    for seed in range(seeds):
        error_db, noise_db, *rest = measure(
            shop_bench(2, False), seed, False, *boards, backend="virtual-pluto"
        )
        print_row(seed, *(f"{db:.1f}" for db in (error_db, noise_db, error_db - noise_db)), *rest)
        errors_db.append(error_db)
    print(f"The median is {np.median(errors_db):.1f} dB.\n")


def sensors(seeds: int, people: bool) -> None:
    print_table(
        ["Room", "Supply", "K", "Median", "Worst", "Noise alone", "Payloads a sum", "Incomplete rounds"]
    )
    for batteries in (False, True):
        for count in range(1, 6):
            found = [measure(shop_bench(count, batteries), seed, people) for seed in range(seeds)]
            errors_db, noise_db, payloads, incomplete = np.transpose(found)
            levels = (f"{db:.1f}" for db in (np.median(errors_db), errors_db.max(), np.median(noise_db)))
            names = "People" if people else "Still", "Batteries" if batteries else "Harvest"
            print_row(*names, count, *levels, f"{payloads.mean():.2f}", f"{incomplete.sum():.0f}")


def main(
    parts: Parts = None,
    dump: Annotated[
        Path | None, typer.Option(help="A real Pluto's description, for the part `rooms`.")
    ] = None,
    seeds: int = 3,
) -> None:
    parts = chosen(parts, ["rooms", "still", "people"])
    if "rooms" in parts:
        rooms(3 * seeds, dump)
    if "still" in parts:
        sensors(seeds + 2, people=False)
    if "people" in parts:
        sensors(seeds, people=True)


if __name__ == "__main__":
    launch(main)
