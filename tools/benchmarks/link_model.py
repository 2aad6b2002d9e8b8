"""The model back end beside the ideal loopback, in error and in speed: `python -m benchmarks.link_model`."""

import argparse
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

import wpaircomp
from benchmarks.link_cases import Scenario, merged

BACKENDS = ("loopback", "model")
OVERLAP: Scenario = {"link": {"overlap": True}}
WEAK: Scenario = {"server": {"power_dbm": -30}}
CASES: dict[str, Scenario] = {
    "Default": {},
    "Overlap": OVERLAP,
    "12 sensors": {"sensors": {"count": 12}},
    "12 sensors, overlap": merged(OVERLAP, {"sensors": {"count": 12}}),
    "Server at -30 dBm": WEAK,
    "Server at -30 dBm, overlap": merged(WEAK, OVERLAP),
    "`real` packing, overlap": merged(OVERLAP, {"link": {"packing": "real"}}),
    "Two streams": {"sensors": {"antennas": 2}, "link": {"streams": 2}},
    "No refit, overlap": merged(WEAK, OVERLAP, {"link": {"refit": False}}),
    "A sounding every 4 rounds": {"link": {"sounding_interval": 4}},
    "Threshold harvester": {
        "harvester": {"model": "threshold", "sensitivity_dbm": -35, "saturation_dbm": -25}
    },
    "Storage, overlap": merged(OVERLAP, {"sensors": {"storage_j": 1e-8}}),
    "Table with gaps": {"data": {"file": "TABLE", "readings_per_round": 40}},
    "Table with gaps, overlap": merged(OVERLAP, {"data": {"file": "TABLE", "readings_per_round": 40}}),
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=40)
    options = parser.parse_args()
    print("| Case | Loopback, dB | Model, dB | Worst difference, dB | Times faster |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        write_table(table := Path(folder, "gaps.csv"), 40 * options.rounds)
        for name, case in CASES.items():
            scenario = merged(case, {"data": {"file": str(table)}}) if "data" in case else case
            print(f"| {' | '.join([name, *compare(scenario, options.seeds, options.rounds)])} |", flush=True)


if __name__ == "__main__":
    main()
