"""One trial of a sweep through the link: a whole run of a scenario, on one seed."""

import functools
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from optimizer import OptimizerError
from radio.errors import RadioError
from wpaircomp.errors import InputError, WpaircompError
from wpaircomp.files.channels import split_channel_name
from wpaircomp.record import layout
from wpaircomp.scenario.experiment import Experiment, prepare
from wpaircomp.scenario.loading import key_steps, load_scenario
from wpaircomp.scenario.schema import FILE_KEYS, Scenario
from wpaircomp.scenario.schemes import split_scheme
from wpaircomp.studies.sweep import CHECKSUMS, Outcome, Panel, Point, Settings
from wpaircomp.testbed.testbed import local_start, run_experiment
from wpaircomp.wording import cause_of

# The files that decide a run's figures. The network's keys do not, and no trace of them should be stored.
_INPUT_KEYS = tuple(key for key in FILE_KEYS if key != ("network", "keys"))
_CHECKSUM_DIGITS = 16  # enough to notice a change, and short enough for a message
_PANELS = {
    layout.ALL_SENSORS: Panel(
        "Error over all sensors, failed rounds counted",
        "NMSE (dB)",
        logarithmic=False,
        reference="ideal_nmse_db",
        reference_label="ideal",
    ),
    "failed_rounds_percent": Panel("Failed rounds", "share (%)", logarithmic=False, least_range=(0, 10)),
    "values_per_s": Panel("Speed", "values a second", optional=True, drawn=False),
    "wake_interval_s": Panel("Between wakes", "interval (s)", optional=True),
    "awake_s": Panel("Awake", "time in a wake (s)", optional=True, drawn=False),
    "wake_j": Panel("A sensor's wake", "energy (J)", optional=True, drawn=False),
    "first_round_s": Panel("First round", "time from the start (s)", optional=True, drawn=False),
    "radiated_j_per_round": Panel("Radiated by the server", "energy a round (J)", optional=True, drawn=False),
}
_OF_A_CURVE = {"charging": "server", "precoding": "link"}  # with their sections
_OF_SLEEPERS = ("wake_interval_s", "awake_s", "wake_j", "first_round_s", "radiated_j_per_round")


@dataclass(frozen=True)
class LinkTrial:
    """Draw d is what `wpaircomp run` gives with the sweep's seed plus d.

    Its settings are the swept keys, under "scheme" the link's scheme or None, and perhaps a curve's own
    "charging" or "precoding". A point holds the scenario itself, so editing the file does not disturb a
    running sweep.
    """

    source: Path | None
    changes: tuple[str, ...]
    backend: str | None
    transmit: bool
    notes: dict[str, None] = field(default_factory=dict, init=False)
    """What the points that were checked had to assume, each once and in order."""

    kind = "link"
    metrics = (
        *(layout.ALL_SENSORS, "ideal_nmse_db", "failed_rounds_percent", "air_time_s", "payloads"),
        *("values_per_s", *_OF_SLEEPERS),
    )
    retries_failures = True  # a radio may have been unplugged, or a process killed

    @property
    def panels(self) -> Mapping[str, Panel]:
        return _PANELS

    @property
    def defaults(self) -> Point:
        return {}  # a point lists only the keys that were given, so a later release's new ones are absent

    def scenario(self, swept: Settings, scheme: str | None = None) -> Scenario:
        """With the keys at these values. The word none, which TOML lacks, clears a key that may be empty."""
        texts = {key: x if isinstance(x, str) else json.dumps(x) for key, x in swept.items() if x != "none"}
        changes = (*self.changes, *(f"{key}={text}" for key, text in texts.items()))
        scenario = load_scenario(self.source, {"backend": self.backend, "scheme": scheme}, changes)
        if len(texts) == len(swept):
            return scenario
        tree = scenario.model_dump(exclude_unset=True)
        for key in [key for key in swept if key not in texts]:
            *tables, name = key_path(key)
            table = tree
            for step in tables:
                table = table.setdefault(step, {})
                if not isinstance(table, dict):
                    raise InputError(f"{key}: {step} is not a table of keys")
            table[name] = None
        return load_scenario(tree, {})

    def check(self, settings: Settings) -> Point:
        scheme = None if settings["scheme"] is None else str(settings["scheme"])
        swept = {key: value for key, value in settings.items() if key not in ("scheme", *_OF_A_CURVE)}
        tree = self.scenario(swept, split_scheme(scheme)[0]).model_dump(exclude_unset=True)
        for name, section in _OF_A_CURVE.items():
            if name in settings:
                tree.setdefault(section, {})[name] = settings[name]
        files = _make_files_absolute(tree)
        point = {"scheme": scheme, "scenario": tree}
        experiment = _experiment(point, None)
        if experiment.settings.record:
            raise InputError("a sweep keeps no recordings: turn radio.record off, or use `wpaircomp run`")
        if "charging" in settings and not experiment.settings.sleep:
            raise InputError(
                f"--scheme {settings['charging']} is a way to charge capacitors, and needs "
                "sensors.capacitance_f"
            )
        local_start(experiment, self.transmit)
        # The power budget differs from point to point and from seed to seed, and the metrics give it.
        notes = [note for note in experiment.notes if note not in experiment.power.notices]
        self.notes.update(dict.fromkeys(map(str, notes)))
        return point | {CHECKSUMS: {name: _checksum(name) for name in files}}

    def block_size(self, point: Point) -> int:
        return 1

    def run(self, point: Point, seed: int, draws: range) -> list[Outcome]:
        for name, checksum in point[CHECKSUMS].items():
            if _checksum(name) != checksum:
                raise InputError(f"{name} is not as it was when the sweep began; put it back to go on")
        return [self._run_once(point, seed + draw) for draw in draws]

    def _run_once(self, point: Point, seed: int) -> Outcome:
        try:
            experiment = _experiment(point, seed)
            if experiment.settings.sleep:  # any other run shows by its failed rounds that it cannot work
                experiment.check_link_budget()
            summary = run_experiment(experiment, None, False, start=local_start(experiment, self.transmit))
        except (WpaircompError, RadioError, OptimizerError, OSError, MemoryError) as error:
            return Outcome({}, " ".join(cause_of(error).split()))
        if summary[layout.ALL_SENSORS] is None:
            return Outcome({}, "the run has no score, because the wanted sums are zero or unknown")
        figures = summary | {"failed_rounds_percent": 100 * summary["failed_rounds"] / summary["rounds"]}
        metrics = {name: figures[name] for name in self.metrics if figures.get(name) is not None}
        return Outcome(metrics, origin=_origin(summary))


def key_path(key: str) -> list[str]:
    """The steps of a dotted key, which may be quoted as in TOML."""
    if not (path := key_steps(key)):
        raise InputError(f"{key!r} is not a scenario key, such as server.power_dbm")
    return path


def value_of(scenario: Scenario, key: str) -> Any:
    """What the scenario made of the text that was given for a key."""
    return functools.reduce(lambda table, step: table.get(step, {}), key_path(key), scenario.model_dump())


def _experiment(point: Point, seed: int | None) -> Experiment:
    scenario = load_scenario(point["scenario"], {"seed": seed})
    return prepare(scenario, None, None, split_scheme(point["scheme"])[1])


def _origin(summary: Mapping[str, Any]) -> str:
    """The summary decides, since a bench's addresses may lead to virtual radios."""
    if summary["symbols_only"]:
        return "a model without waveforms"
    return "simulated radios" if summary["simulated"] else "real radios"


def _make_files_absolute(tree: dict[str, Any]) -> list[str]:
    """Name the scenario's input files from anywhere, for workers in other folders, and return the names."""
    names: list[str] = []
    for section, key in _INPUT_KEYS:
        if given := tree.get(section, {}).get(key):
            absolute = [
                str(Path(name).absolute()) for name in (given if isinstance(given, list) else [given])
            ]
            tree[section][key] = absolute if isinstance(given, list) else absolute[0]
            names += absolute
    return names


def _checksum(name: str) -> str | None:
    """Of a file, or of a run's folder that serves as a channel file. None if it cannot be read."""
    path, digest = split_channel_name(name)[0], hashlib.sha256()
    try:
        for file in [path / layout.DESCRIPTION, path / layout.ROUNDS] if path.is_dir() else [path]:
            if not file.is_file():
                return None
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    except (OSError, ValueError):
        return None
    return digest.hexdigest()[:_CHECKSUM_DIGITS]
