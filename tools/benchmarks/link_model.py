"""The model back end beside the ideal loopback, in error and in speed: `python -m benchmarks.link_model`."""

import os
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

import wpaircomp
from benchmarks.console import launch, print_row, print_table
from benchmarks.link_cases import Scenario, merged
from radio.units import ratio_to_db

_ROWS_A_ROUND = 40
BACKENDS = ("loopback", "model")
OVERLAP: Scenario = {"link": {"overlap": True}}
WEAK: Scenario = {"server": {"power_dbm": -30}}
BATTERIES: Scenario = {"sensors": {"power_dbm": 0, "distance_m": [40, 50]}}
TABLE: Scenario = {"data": {"readings_per_round": _ROWS_A_ROUND}}
CASES: dict[str, Scenario] = {
    "Default": {},
    "Overlap": OVERLAP,
    "12 sensors": {"sensors": {"count": 12}},
    "12 sensors, overlap": merged(OVERLAP, {"sensors": {"count": 12}}),
    "Server at -30 dBm": WEAK,
    "Server at -30 dBm, overlap": merged(WEAK, OVERLAP),
    "`real` packing, overlap": merged(OVERLAP, {"link": {"packing": "real"}}),
    "Two streams": {"sensors": {"antennas": 2}, "link": {"streams": 2}},
    "No MMSE combining, overlap": merged(WEAK, OVERLAP, {"link": {"refit": False}}),
    "A sounding every 4 rounds": {"link": {"sounding_interval": 4}},
    "Threshold harvester": {
        "harvester": {"model": "threshold", "sensitivity_dbm": -35, "saturation_dbm": -25}
    },
    "Storage, overlap": merged(OVERLAP, {"sensors": {"storage_j": 1e-8}}),
    "Batteries at 50 m": BATTERIES,
    "Batteries, truncated inversion, overlap": merged(
        BATTERIES, OVERLAP, {"link": {"scheme": "truncated-inversion"}}
    ),
    "Table with gaps": TABLE,
    "Table with gaps, overlap": merged(OVERLAP, TABLE),
}


def write_table(path: Path, rows: int) -> None:
    """Four sensors, with a tenth of their readings missing."""
    rng = np.random.default_rng(0)
    readings = np.where(rng.random((rows, 4)) < 0.1, np.nan, rng.uniform(10, 30, (rows, 4)))
    table = np.c_[np.arange(rows), readings]
    np.savetxt(path, table, "%g", ",", header="time,a,b,c,d", comments="")


def compare(scenario: Scenario, seeds: int, rounds: int) -> list[str]:
    """The median errors over the seeds, and the model's less the loopback's where they are furthest apart."""
    summaries = {
        backend: [
            wpaircomp.run(scenario, backend=backend, profile="ideal", seed=seed, rounds=rounds).summary
            for seed in range(seeds)
        ]
        for backend in BACKENDS
    }
    loopback_db, model_db = ([one["nmse_all_sensors_db"] for one in summaries[name]] for name in BACKENDS)
    loopback_s, model_s = (sum(one["wall_time_s"] for one in summaries[name]) for name in BACKENDS)
    worst_db = max(np.subtract(model_db, loopback_db), key=abs)
    return [
        *(f"{median(levels_db):.1f}" for levels_db in (loopback_db, model_db)),
        f"{worst_db:+.2f}",
        f"{loopback_s / model_s:.0f}",
    ]


def train(seed: int, backend: str, profile: str) -> tuple[float, float, float]:
    """Twenty steps of 20,000 shrinking gradients from four sensors.

    Returns the mean of the steps' relative errors in dB, and the seconds on the clock and of the processors,
    from the link's opening to its closing.
    """
    gradients = np.random.default_rng(seed).standard_normal((20, 4, 20_000))
    gradients *= 0.8 ** np.arange(20)[:, None, None]
    began = os.times()
    with wpaircomp.Link(sensors=4, backend=backend, profile=profile, seed=seed) as link:
        means = [link.compute(step, "mean").values for step in gradients]
    *processors_s, clock_s = np.subtract(os.times(), began)
    exact = gradients.mean(axis=1)
    error = np.mean(np.sum((means - exact) ** 2, axis=1) / np.sum(exact**2, axis=1))
    return ratio_to_db(error), clock_s, sum(processors_s)


def print_training(seeds: int) -> None:
    """The errors by seed, and the mean times."""
    train(0, "model", "ideal")  # so that no back end is timed with this process's imports
    links = (("model", "ideal"), ("loopback", "ideal"), ("loopback", "shared-clock"))
    figures = np.array([[train(seed, *link) for link in links] for seed in range(seeds)])
    times_s = figures[..., 1:].mean(axis=0)
    print_table(["Back end", "Profile", "Error, dB", "Clock, s", "Processors, s", "Over the model's"])
    for (backend, profile), errors_db, own_s in zip(links, figures[..., 0].T, times_s, strict=True):
        errors = ", ".join(f"{level:.1f}" for level in errors_db)
        ratios = " and ".join(f"{ratio:.0f}" for ratio in own_s / times_s[0])
        print_row(f"`{backend}`", f"`{profile}`", errors, f"{own_s[0]:.2f}", f"{own_s[1]:.2f}", ratios)


def print_cases(seeds: int, rounds: int) -> None:
    print_table(["Case", "Loopback, dB", "Model, dB", "Worst difference, dB", "Times faster"])
    with tempfile.TemporaryDirectory() as folder:
        write_table(table := Path(folder, "gaps.csv"), _ROWS_A_ROUND * rounds)
        for name, case in CASES.items():
            scenario = merged(case, {"data": {"file": str(table)}}) if "data" in case else case
            print_row(name, *compare(scenario, seeds, rounds))


def main(seeds: int = 2, rounds: int = 20, training_only: bool = False) -> None:
    print_training(seeds)
    if not training_only:
        print()
        print_cases(seeds, rounds)


if __name__ == "__main__":
    launch(main)
