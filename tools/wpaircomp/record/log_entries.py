"""What goes into run.json, and into each line of rounds.jsonl."""

import datetime
import platform
from importlib.metadata import version
from typing import Any

from radio.nodes.records import Payload, Telemetry
from radio.sim.channels import FadingChannels
from radio.sim.world import Truth
from radio.units import ratio_to_db
from wpaircomp.record.layout import FORMAT_VERSION
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.schema import Scenario
from wpaircomp.scenario.world import coupling_db_of
from wpaircomp.testbed.hosting.round_assembly import Round
from wpaircomp.testbed.scoring import Score

_PACKAGES = ("wpaircomp", "numpy", "scipy", "pyzmq", "pydantic", "cvxpy", "pyadi-iio", "pylibiio", "sigmf")
ACCOUNT = (
    "received_j",
    "harvested_j",
    "ledger_j",
    "payload_j",
    "pilot_j",
    "sync_j",
    "amplitude",
    "frequency_offset_hz",
)


def describe_run(experiment: Experiment) -> dict[str, Any]:
    settings, channels = experiment.settings, experiment.world.channels
    geometry = None
    if experiment.simulated and isinstance(channels, FadingChannels):
        spacing = channels.spacing_m / channels.wavelength_m
        geometry = {"positions_m": channels.positions_m, "spacing_wavelengths": spacing}
    return {
        "format_version": FORMAT_VERSION,
        "started": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        "software": {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}},
        "seed": experiment.scenario.seed,
        "simulated": experiment.simulated,
        "radios": {},
        "time_label": experiment.time_label,
        "sensors": settings.sensor_names,
        "quantities": [
            recipe.model_dump() | {"own_function": recipe.name in experiment.own_functions}
            for recipe in experiment.recipes
        ],
        "link": settings.model_dump(),
        "round_samples": settings.timetable.length,
        "geometry": geometry,
        "impairments": experiment.world.impairments.model_dump() if experiment.simulated else None,
        "room": _room(experiment.scenario) if experiment.simulated else None,
    }


def _room(scenario: Scenario) -> dict[str, Any]:
    """The settings that only the medium knows, besides the impairments."""
    return {
        **{f"channel.{key}": value for key, value in scenario.channel.model_dump().items()},
        "sensors.distance_m": scenario.sensors.distance_m,
        "sensors.positions_m": scenario.sensors.positions_m,
        "radio.noise_figure_db": scenario.radio.noise_figure_db,
        "server.coupling_db": coupling_db_of(scenario),
        "faults": [f"{fault.kind} in round {fault.round}" for fault in scenario.faults] or None,
    }


def describe_round(known: Round, score: Score) -> dict[str, Any]:
    result, absences = known.result, known.absences()
    diagnosis = result.diagnosis
    phases = dict(zip(result.heard, diagnosis.phases_rad or (), strict=False)) if diagnosis else {}
    sensors = []
    for sensor, state in enumerate(result.states):
        account = known.telemetry.get(sensor)
        sensors.append(
            {
                "contributed": sensor in result.heard,
                "reason": absences.get(sensor),
                "in_step": state.uplink is not None,
                **vars(state),
                "phase_error_rad": phases.get(sensor),
                **{key: getattr(account, key, None) for key in ACCOUNT},
            }
        )
    first = result.payloads[0] if result.payloads else None
    truth, sums = known.truth, max(len(score.exact) * result.sums.shape[1], 1)
    return {
        "round": result.round + 1,
        "cycle": result.cycle,
        "rows": len(score.exact),
        "weights": result.weights,
        "failure": result.failure,
        "repeated": result.repeated,
        "incidents": result.incidents,
        **score.errors.in_db(),
        "wanted_power": score.errors.wanted / sums,
        "all_sensors": {  # what a report adds up, if the run is killed before its summary
            "wanted_power": score.errors.wanted_all_sensors / sums,
            "error_power": score.errors.measured_all_sensors / sums,
        },
        "diagnosis": diagnosis and diagnosis.model_dump(exclude={"phases_rad"}),
        "motion": result.motion and result.motion.model_dump(),
        "noise_w": first and first.noise_w,
        "scheduled": first.scheduled if first else (),
        "design": first and vars(first.design),
        "payloads": len(result.cycles),
        "passes": [
            _describe_payload(*one) for one in zip(result.payloads, known.accounts, known.truths, strict=True)
        ],
        "sensors": sensors,
        "spectra_w": result.spectra_w,
        "truth": truth
        and {key: getattr(truth, key) for key in ("uplink", "downlink", "server_tx", "server_rx", "sent_j")},
    }


def _describe_payload(
    payload: Payload, accounts: dict[int, Telemetry], truth: Truth | None
) -> dict[str, Any]:
    return {
        **payload.model_dump(include={"cycle", "group", "scheduled", "noise_w", "unused"}),
        "estimated_nmse_db": round(ratio_to_db(payload.estimated_nmse), 2)
        if payload.estimated_nmse
        else None,
        "weights": payload.weights,
        "design": vars(payload.design),
        **{
            key: [getattr(accounts.get(sensor), key, None) for sensor in payload.scheduled]
            for key in ("ledger_j", "payload_j", "amplitude")
        },
        "sent_j": truth and truth.sent_j[list(payload.scheduled)],
    }
