"""The scenario that simulates a measured bench, and its channel file."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from radio.sim.profiles import STOCK_PLUTO, Impairments
from radio.units import w_to_dbm
from wpaircomp.bench.characterisation.figures import ASSUMED, Figure, latency_advice
from wpaircomp.bench.characterisation.measurements import Measurements
from wpaircomp.bench.characterisation.stability import common_phase, uniform_bound
from wpaircomp.errors import InputError
from wpaircomp.files.channels import split_channel_name
from wpaircomp.files.writing import make_folder, refuse_existing, replacing, write_arrays
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.schema import FORMAT_VERSION, Link, Radio, Server

_AVERAGED = 32  # snapshots, for a room that is still
_LEAST_DROOP_DB = 0.25  # the chip's filters take about 0.6 dB from a link's edges, so less than this is none
_LEGEND = [
    "What was under the noise is turned off below. What could not be measured keeps the bench file's",
    "setting or the assumption. The chains' gain errors are in the channel file.",
]


class TwinFiles:
    def __init__(self, scenario: Path) -> None:
        self.scenario, self.channels = scenario, scenario.parent / f"{scenario.stem}-channels.npz"
        self.plots = scenario.parent / f"{scenario.stem}.png"

    def check(self, inputs: list[str | Path | None], overwrite: bool) -> None:
        """Before any time is spent. None of `inputs` is replaced, even with `overwrite`."""
        if self.scenario.suffix.lower() != ".toml":
            raise InputError(f"{self.scenario}: the name given to --out must end in .toml")
        sources = [split_channel_name(name)[0] for name in inputs if name]
        for path in (self.scenario, self.channels, self.plots):
            if path.is_dir():
                raise InputError(f"{path} is a folder: choose another --out")
            if path.exists() and any(map(path.samefile, sources)):
                raise InputError(f"{path} is one of the bench's own files: choose another --out")
            refuse_existing(path, overwrite)
        make_folder(self.scenario.parent)


def write_twin(
    files: TwinFiles,
    experiment: Experiment,
    measured: Measurements,
    figures: dict[str, Figure],
    heading: list[str],
) -> None:
    """`heading` goes at the top of the scenario, as comments."""
    gains = twin_channels(np.array(measured.stream.log.trace), measured.moving, measured.own_clocks)
    write_arrays(
        files.channels,
        {"format_version": 1.0, "batched": True, "uplink": gains[:, 0], "downlink": gains[:, 1].conj()},
    )
    tree = _as_configured(experiment)
    tree["channel"] = {"file": files.channels.name}
    if measured.moving:
        tree["channel"]["trace_interval_s"] = measured.stream.log.step_s
    _put_figures(tree, experiment, measured, figures)
    lines = ("".join(c if c.isprintable() else " " for c in line) for line in [*heading, "", *_LEGEND])
    comments = "".join(f"# {line}".rstrip() + "\n" for line in lines)
    with replacing(files.scenario) as stream:
        stream.write(f"{comments}\n{tomli_w.dumps(tree)}".encode())


def twin_channels(trace: np.ndarray, moving: bool, own_clocks: bool) -> np.ndarray:
    """From snapshots (time, 2, K, N, M), the draws to play: one if the room is still."""
    if own_clocks or not moving:  # the simulated oscillators will add this phase again
        groups = trace.reshape(len(trace), 2 * trace.shape[2], -1)
        trace = (groups * np.exp(-1j * common_phase(groups))[..., None]).reshape(trace.shape)
    if not moving:
        return trace[:_AVERAGED].mean(axis=0, keepdims=True)
    # Forwards and then backwards, so that it repeats without a jump.
    return np.concatenate([trace, trace[-2:0:-1]]).astype(np.complex64)


def _as_configured(experiment: Experiment) -> dict[str, Any]:
    """What the user chose of the experiment, with no word of the radios or of what was simulated."""
    scenario, settings = experiment.scenario, experiment.settings
    tree: dict[str, Any] = {"format_version": FORMAT_VERSION} | scenario.model_dump(
        include={"seed", "rounds", "server", "sensors", "link", "harvester", "data"},
        exclude={"sensors": {"distance_m", "positions_m"}},
        exclude_unset=True,
        exclude_none=True,
    )
    for name in ("data", "harvester"):
        if file := getattr(scenario, name).file:
            tree[name]["file"] = str(Path(file).resolve())
    harvester = scenario.harvester
    if scenario.channel.file and harvester.model in ("linear", "threshold") and not harvester.file:
        tree.setdefault("sensors", {})["efficiency"] = list(settings.efficiency)  # it may be the file's
    tree["radio"] = {"backend": "loopback", **settings.model_dump(include={"carrier_hz", "sample_rate_hz"})}
    tree.setdefault("server", {})["power_dbm"] = round(w_to_dbm(settings.antenna_power_w), 6)
    tree.setdefault("link", {}).update(settings.model_dump(include={"control_time_s", "solve_time_s"}))
    return tree


def _put_figures(
    tree: dict[str, Any], experiment: Experiment, measured: Measurements, figures: dict[str, Figure]
) -> None:
    tree["radio"] |= _clamp_to_schema(Radio, noise_figure_db=figures["noise_figure"].seen(0.0))
    tree["server"] |= _clamp_to_schema(Server, coupling_db=_worst_level(figures, "coupling"))
    tree["link"] |= _link_keys(experiment, measured, figures)
    advice = latency_advice(measured, figures, experiment.settings)
    impairments = _clamp_to_schema(
        Impairments,
        host_latency_s=(advice and advice.latency_s) or experiment.settings.host_latency_s,
        # A simulated node's transmit stream starts half of this after its receive stream, on average.
        start_spread_s=min(2 * np.abs(measured.offsets.own_s).mean(), tree["link"]["max_stream_offset_s"]),
        chain_gain_db=0.0,  # the channel file has the chains' gains
        dc_offset_dbfs=_worst_level(figures, "leakage", "rx_dc"),
        tx_image_dbc=_worst_level(figures, "tx_image"),
        rx_image_dbc=_worst_level(figures, "rx_image"),
        uncalibrated_db=0.0,  # what was measured includes any want of calibration
        **_oscillator_keys(experiment, measured, figures),
        tx_noise_dbm_per_hz=_worst_level(figures, "tx_noise"),
        rx_floor_dbfs=_worst_level(figures, "rx_floor"),
    )
    filters = _worst_level(figures, "droop") > _LEAST_DROOP_DB
    tree["impairments"] = {"profile": STOCK_PLUTO, **impairments, "filters": filters}


def _worst_level(figures: dict[str, Figure], *names: str) -> float:
    """Where the simulator has one figure for several, it gets the worst. What was not seen is off."""
    return max(figures[name].seen(-math.inf) for name in names)


def _crystal_tolerance_ppm(experiment: Experiment, figures: dict[str, Figure]) -> float:
    """The bench file's, or else a fifth more than would just hold the crystals that were found."""
    allowed_ppm, span_ppm = experiment.scenario.link.crystal_tolerance_ppm, figures["crystals"].seen(0.0)
    return 0.6 * span_ppm if span_ppm > 2 * allowed_ppm else allowed_ppm


def _link_keys(experiment: Experiment, measured: Measurements, figures: dict[str, Figure]) -> dict[str, Any]:
    """What the nodes allow for, widened where the bench needs more."""
    offset_s = experiment.settings.max_stream_offset_s
    if figures["offset"].contradicts:  # half as much again, since only a few starts were seen
        offset_s = 1.5 * figures["offset"].seen(0.0) / 1e3
    keys: dict[str, Any] = _clamp_to_schema(Link, max_stream_offset_s=offset_s)
    keys["clocks"] = "free" if measured.free else "shared"
    tolerance_ppm = _crystal_tolerance_ppm(experiment, figures)
    if tolerance_ppm != experiment.scenario.link.crystal_tolerance_ppm:
        keys |= _clamp_to_schema(Link, crystal_tolerance_ppm=tolerance_ppm)
    return keys


def _oscillator_keys(
    experiment: Experiment, measured: Measurements, figures: dict[str, Figure]
) -> dict[str, float]:
    """Crystal offsets and drifts will be drawn anew, with the same expected spans."""
    crystal_ppm = uniform_bound(figures["crystals"].seen(0.0), experiment.settings.sensors + 1)
    drift = 0.0 if measured.moving else ASSUMED.phase_drift_deg_per_s  # a trace has it already
    if figures["drift"].value is not None:
        drift = uniform_bound(figures["drift"].value, measured.stream.log.radios_on_one_clock)
    return {
        "phase_jitter_deg": figures["jitter"].seen(0.0),
        "jitter_bandwidth_hz": 1e3 * figures["jitter_bandwidth"].seen(ASSUMED.jitter_bandwidth_hz / 1e3),
        "phase_drift_deg_per_s": drift,
        "crystal_ppm": min(crystal_ppm, _crystal_tolerance_ppm(experiment, figures)),
        "phase_wander_rad2_per_s": figures["phase_wander"].seen(0.0),
        "frequency_wander_hz2_per_s": figures["frequency_wander"].seen(0.0),
    }


def _clamp_to_schema(section: Any, **values: float) -> dict[str, float]:
    """To four digits, and held to the ranges that the scenario allows."""
    held = {}
    for key, value in values.items():
        for bound in section.model_fields[key].metadata:
            value = min(max(value, getattr(bound, "ge", value)), getattr(bound, "le", value))
        held[key] = float(f"{value:.4g}")
    return held
