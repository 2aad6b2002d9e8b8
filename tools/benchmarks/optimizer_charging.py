"""Compare the charging schemes: `python -m benchmarks.optimizer_charging examples/rectifier.csv`.

Sensors stand 2 to 5 m from a line array at 915 MHz, in 6 dB Rician fading, and the antennas have equal
limits. All sensors need the same energy and sleep for free. Times are processor time.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.optimizer_cases import describe_machine, print_table
from optimizer import Harvester, Problem, plan_charging
from optimizer.charging_beams import at_full_power
from radio.sim.channels import FadingChannels, scatter_sensors
from wpaircomp.errors import InputError
from wpaircomp.scenario.harvester import harvester_from_file

CARRIER_HZ = 915e6
WAVELENGTH_M = 299_792_458 / CARRIER_HZ
POWERS_W = (1.0, 4.0)


def room(seed: int, sensors: int, antennas: int, power_w: float) -> Problem:
    """One placement of the sensors, and one channel realisation of the simulated medium."""
    rng = np.random.default_rng(seed)
    fading = FadingChannels(
        positions_m=scatter_sensors(sensors, 2.0, 5.0, rng),
        server_antennas=antennas,
        sensor_antennas=1,
        wavelength_m=WAVELENGTH_M,
        spacing_m=WAVELENGTH_M / 2,
        path_loss_exponent=2.0,
        rician_k=10**0.6,
        reciprocal=True,
    )
    uplink, _ = fading.draw(0, rng)(0.0)
    return Problem(uplink[0], power_w=power_w, antenna_power_w=power_w / antennas)


def equal_turns_w(problem: Problem, curve: Harvester) -> float:
    """The weakest sensor's harvest when each sensor's own beam has the same time."""
    assert problem.antenna_power_w is not None
    beams = at_full_power(problem.downlink, problem.antenna_power_w / problem.power_w)[..., 0]
    received_w = problem.power_w * np.abs(beams @ problem.downlink[..., 0].conj().T) ** 2
    return float(curve(received_w).mean(0).min())


def harvest_rows(curves: dict[str, Harvester], rooms: int) -> Iterator[list[object]]:
    """Rows of the weakest sensor's median harvest, and of `best` over each room's best baseline."""
    for name, curve in curves.items():
        for power_w in POWERS_W:
            table = []
            for seed in range(rooms):
                problem = room(seed, 8, 4, power_w)
                blind, turns, split, best = (
                    plan_charging(problem, curve, 1.0, scheme=scheme).harvested_w.min()
                    for scheme in ("blind", "turns", "split", "best")
                )
                table.append([blind, equal_turns_w(problem, curve), turns, split, best])
            least_w = np.array(table)
            baseline_w = least_w[:, :-1].max(-1)
            leads = least_w[baseline_w > 0, -1] / baseline_w[baseline_w > 0]
            lead = f"{leads.min():.3f}, {np.median(leads):.3f}" if len(leads) else ""
            yield [name, power_w, *(f"{1e6 * value:.1f}" for value in np.median(least_w, axis=0)), lead]


def time_rows(curves: dict[str, Harvester], rooms: int) -> Iterator[list[object]]:
    """Rows of the time that `best` takes at 4 W, and of its number of covariances."""
    for name, curve in curves.items():
        for sensors, antennas, count in ((8, 4, rooms), (64, 8, min(rooms, 3))):
            times_ms, sizes = [], []
            for seed in range(count):
                problem = room(seed, sensors, antennas, 4.0)
                start = time.process_time()
                sizes.append(len(plan_charging(problem, curve, 1.0).shares))
                times_ms.append(1e3 * (time.process_time() - start))
            yield [
                name,
                (sensors, antennas),
                f"{np.median(times_ms):.0f}",
                f"{max(times_ms):.0f}",
                max(sizes),
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rectifiers", nargs="+", type=Path, help="rectifier tables")
    parser.add_argument("--rooms", type=int, default=100, help="rooms for each row (default 100)")
    arguments = parser.parse_args()
    if arguments.rooms < 1:
        parser.error("--rooms must be at least 1")
    try:
        curves = {path.name: harvester_from_file(path, CARRIER_HZ, []) for path in arguments.rectifiers}
    except InputError as error:
        parser.error(str(error))
    print(describe_machine(["numpy", "scipy"]))
    with threadpool_limits(1):
        print_table(
            f"Microwatts at the weakest of 8 sensors on 4 antennas, medians of {arguments.rooms} rooms",
            [
                "Rectifier",
                "Server, W",
                "`blind`",
                "Equal turns",
                "`turns`",
                "`split`",
                "`best`",
                "Lead: least, median",
            ],
            harvest_rows(curves, arguments.rooms),
        )
        print_table(
            "The time of `best`",
            ["Rectifier", "K, N", "Median ms", "Slowest", "Most covariances"],
            time_rows(curves, arguments.rooms),
        )


if __name__ == "__main__":
    main()
