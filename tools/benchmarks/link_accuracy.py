"""The simulated link's error, as medians over seeds: `python -m benchmarks.link_accuracy`."""

from typing import Annotated, Any

import numpy as np
import typer

from benchmarks.console import launch, print_row, print_table
from benchmarks.link_cases import BENCH, merged, two_at_a_time
from wpaircomp.record.round import Round
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario
from wpaircomp.testbed.testbed import run_experiment

TWO_STREAMS = {"sensor_antennas": 2, "streams": 2}
POOR = {"impairments": {"dc_offset_dbfs": -30, "iq_image_dbc": -35}, "server": {"coupling_db": -16}}
LOW = "lowered until noise alone gives -15 dB"

CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "bench: `shared-clock`": (BENCH, {}),
    "bench: `stock-pluto`": ({}, {"profile": "stock-pluto"}),
    "bench: poor radios": (merged(BENCH, POOR), {}),
    "bench: poor radios, not cancelled": (merged(BENCH, POOR, {"link": {"calibration": False}}), {}),
    "`ideal`": ({}, {"profile": "ideal"}),
    "`ideal`, `direct`": ({}, {"profile": "ideal", "scheme": "direct"}),
    f"`ideal`, power {LOW}": ({}, {"profile": "ideal"}),
    "`shared-clock`": ({}, {}),
    "`shared-clock`, `direct`": ({}, {"scheme": "direct"}),
    "`shared-clock`, -25 dBm": ({"server": {"power_dbm": -25}}, {}),
    "`shared-clock`, -25 dBm, `direct`": ({"server": {"power_dbm": -25}}, {"scheme": "direct"}),
    "`shared-clock`, `real` packing": ({}, {"packing": "real"}),
    "`shared-clock`, two streams": ({}, TWO_STREAMS),
    "`shared-clock`, 20 sensors": ({}, {"sensors": 20}),
    "timing advance off": ({"link": {"timing_advance": False, "refit": False}}, {}),
    "phase correction off": ({"link": {"phase_correction": False, "refit": False}}, {}),
    "energy beams off": ({"link": {"energy_beams": False}}, {}),
}


def measure(scenario: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """A run's summary, with its worst meter error and the largest share of a ledger that was sent."""
    experiment = prepare(load_scenario(scenario, flags))
    duration_s = experiment.settings.duration_s(experiment.settings.energy_symbols)
    meter_db, shares = [0.0], [0.0]

    def audit(known: Round) -> None:
        design, truth = known.result.design, known.truth
        if design is None or truth is None or known.result.failure:
            return
        for place, sensor in enumerate(known.result.scheduled):
            gains = design.energy_beams.conj() @ truth.downlink[sensor] @ design.energy_combiners[place]
            account = known.telemetry[sensor]
            expected_j = design.powers_w @ np.abs(gains) ** 2 * duration_s
            if known.result.round:  # the first account also holds the harvests before the first round
                meter_db.append(abs(10 * np.log10(account.received_j / expected_j)))
            shares.append(
                (truth.sent_j[sensor] + account.pilot_j * bool(known.result.round)) / account.ledger_j
            )

    return run_experiment(experiment, None, False, audit) | {"meter_db": max(meter_db), "share": max(shares)}


def _median(runs: list[dict[str, Any]], key: str) -> str:
    levels = [run[key] for run in runs if run[key] is not None]
    return f"{np.median(levels):.1f}" if levels else ""


def main(
    seeds: int = 5,
    rounds: int = 12,
    only: Annotated[str, typer.Option(help="Run the cases whose name contains this.")] = "",
) -> None:
    errors = ["Measured", "Worst seed", "Predicted", "Noise alone"]
    print_table(["Case", *errors, "Failed rounds", "Meter", "Ledger used"])
    for name, (scenario, flags) in CASES.items():
        if only not in name:
            continue
        seeded = [flags | {"seed": seed, "rounds": rounds} for seed in range(seeds)]
        runs = two_at_a_time(measure, [scenario] * len(seeded), seeded)
        if LOW in name:
            runs = two_at_a_time(
                measure, [{"server": {"power_dbm": r["ideal_nmse_db"] + 15}} for r in runs], seeded
            )
        print_row(
            name,
            _median(runs, "nmse_all_sensors_db"),
            f"{max(run['nmse_all_sensors_db'] for run in runs):.1f}",
            _median(runs, "predicted_nmse_db"),
            _median(runs, "ideal_nmse_db"),
            f"{sum(run['failed_rounds'] for run in runs)} of {seeds * rounds}",
            f"{max(run['meter_db'] for run in runs):.3f}",
            f"{max(run['share'] for run in runs):.1%}",
        )


if __name__ == "__main__":
    launch(main)
