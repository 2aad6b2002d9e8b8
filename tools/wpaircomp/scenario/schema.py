"""Every key of a scenario, with its default and its range. docs/scenarios.md says what each one means."""

from typing import Annotated, Any, Literal, TypeAlias, TypeVar, get_args

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, create_model, model_validator

from radio.aircomp.settings import MOST_PASSES
from radio.compute.functions import NAMES
from radio.compute.packing import Packing
from radio.phy.energy import PERIOD_SYMBOLS
from radio.sim.motion import Motion
from radio.sim.profiles import PROFILES, Impairments
from wpaircomp.files.channels import MIN_TRACE_INTERVAL_S
from wpaircomp.files.formats import FileName, Section
from wpaircomp.files.header import MAX_SENSORS
from wpaircomp.files.intervals import MAX_DURATION_S
from wpaircomp.scenario.backend import BACKENDS, Backend, backend_named
from wpaircomp.scenario.bench import Bench
from wpaircomp.wording import suggest

FORMAT_VERSION = 1
MAX_ANTENNAS = 64
MAX_SENSOR_ANTENNAS = 8
MAX_ROUNDS = 1_000_000
MAX_CHARGE_S = 1e7
MAX_TONES = 64
FILE_KEYS = (
    ("data", "file"),
    ("data", "more_files"),
    ("channel", "file"),
    ("harvester", "file"),
    ("network", "keys"),
    ("bench", "calibration"),
    ("bench", "server_context"),
    ("bench", "sensor_context"),
)
"""Keys that name a file, which is looked for from the scenario's own folder."""

T = TypeVar("T")
PerSensor: TypeAlias = T | list[T] | dict[str, T]
"""One value for all, a list in the sensors' order, or a table by the sensors' names."""

Level = Annotated[float, Field(ge=-150, le=100)]
Voltage = Annotated[float, Field(ge=0, le=100)]
Load = Annotated[float, Field(ge=0, le=100)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Position = Annotated[list[float], Field(min_length=2, max_length=3)]


def _rising(pair: list[float]) -> list[float]:
    if not pair[0] < pair[1]:
        raise ValueError("the first number must be less than the second")
    return pair


def _distances(pair: list[float]) -> list[float]:
    if not 0.1 <= pair[0] <= pair[1] <= 1e4:
        raise ValueError("give the nearest and then the farthest distance, from 0.1 to 10000")
    return pair


def _markers(given: Any) -> Any:
    """One number or several, also as the text of `--missing`, which may be repeated or have commas."""
    items = given if isinstance(given, list) else [given]
    if given is None or [str(item).strip().casefold() for item in items] in ([], ["none"]):
        return given if given is None else "none"
    try:
        return [float(part) for item in items for part in str(item).replace("\u2212", "-").split(",")]
    except ValueError:
        raise ValueError("give numbers such as -999, or the word none") from None


def _known_backend(name: str) -> str:
    if name not in BACKENDS:
        raise ValueError(suggest(name, BACKENDS))
    return name


def _one_of(*names: str) -> Any:
    return Literal[names]


FunctionName: Any = _one_of(*NAMES)
ProfileName: Any = _one_of(*PROFILES)


class Radio(Section):
    backend: Annotated[str, AfterValidator(_known_backend)] = "loopback"
    paced: bool = False
    record: bool = False
    carrier_hz: float = Field(default=915e6, ge=46.875e6, le=6e9)
    sample_rate_hz: float = Field(default=1e6, ge=100e3, le=30.72e6)
    noise_figure_db: float = Field(default=7.0, ge=0, le=150)

    @property
    def real_time(self) -> bool:
        """Whether the air goes on without waiting for the hosts."""
        return self.paced or not self.simulated

    @property
    def kind(self) -> Backend:
        return backend_named(self.backend)

    @property
    def simulated(self) -> bool:
        return self.kind.simulated


class Server(Section):
    antennas: int = Field(default=4, ge=1, le=MAX_ANTENNAS)
    power_dbm: Level = 0.0
    antenna_limit_dbm: Level | None = None
    headroom_db: float = Field(default=6.0, ge=5, le=20)
    coupling_db: float = Field(default=-30.0, ge=-150, le=0)
    charging: Literal["best", "turns", "split", "blind"] = "best"
    tones: Annotated[int, Field(ge=1, le=MAX_TONES)] | Literal["best"] = 1


CHARGING_SCHEMES = get_args(Server.model_fields["charging"].annotation)


class Sensors(Section):
    count: int = Field(default=4, ge=1, le=MAX_SENSORS)
    antennas: int = Field(default=1, ge=1, le=MAX_SENSOR_ANTENNAS)
    distance_m: Annotated[Pair, AfterValidator(_distances)] = Field(default=[1.0, 2.0])
    positions_m: list[Position] | dict[str, Position] | None = None
    power_dbm: PerSensor[Level] | None = None
    efficiency: PerSensor[Annotated[float, Field(gt=0, le=1)]] = 0.5
    circuit_power_w: PerSensor[Annotated[float, Field(ge=0)]] = 0.0
    peak_power_dbm: PerSensor[Level] | None = None
    storage_j: PerSensor[Annotated[float, Field(gt=0)]] | None = None
    capacitance_f: PerSensor[Annotated[float, Field(ge=1e-9, le=1e3)]] | None = None
    turn_on_v: PerSensor[Voltage] = 3.0
    turn_off_v: PerSensor[Voltage] = 1.8
    max_v: PerSensor[Voltage] | None = None
    initial_v: PerSensor[Voltage] = 0.0
    sleep_power_w: PerSensor[Load] = 0.0
    awake_power_w: PerSensor[Load] = 0.0
    amplifier_efficiency: PerSensor[Annotated[float, Field(ge=1e-4, le=1)]] = 1.0
    per_process: int | None = Field(default=None, ge=1)


class Channel(Section):
    fading: Literal["rician", "rayleigh"] = "rician"
    rician_k_db: float = Field(default=6.0, ge=-100, le=200)
    path_loss_exponent: float = Field(default=2.0, ge=0, le=8)
    spacing_wavelengths: float = Field(default=0.5, gt=0, le=100)
    downlink: Literal["reciprocal", "independent"] = "reciprocal"
    coherence_rounds: int | None = Field(default=None, ge=1)
    delay_spread_s: float = Field(default=0.0, ge=0)
    doppler_hz: float = Field(default=0.0, ge=0, le=100)
    motion: Motion = "sensors"
    file: FileName | None = None
    mean_gain_db: float | None = Field(default=None, ge=-180, le=80)
    trace_interval_s: float | None = Field(default=None, ge=MIN_TRACE_INTERVAL_S)


class Harvester(Section):
    model: Literal["linear", "threshold", "logistic", "table"] = "linear"
    sensitivity_dbm: Level | None = None
    saturation_dbm: Level | None = None
    max_output_w: float | None = None
    steepness_per_w: float | None = None
    midpoint_w: float | None = None
    input_dbm: list[Level] | None = None
    output_w: list[float] | None = None
    file: FileName | Annotated[list[FileName], Field(min_length=1)] | None = None
    voltages_v: list[Voltage] | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_file_is_a_table(cls, keys: Any) -> Any:
        return {"model": "table", **keys} if isinstance(keys, dict) and keys.get("file") else keys

    @property
    def files(self) -> list[str]:
        return [self.file] if isinstance(self.file, str) else self.file or []


class Fault(Section):
    kind: Literal[
        "lost-tx-samples",
        "lost-rx-samples",
        "sensor-off",
        "late-join",
        "interference",
        "clipping",
        "fade",
        "lost-report",
        "lost-order",
        "late-report",
        "late-order",
    ]
    round: int = Field(ge=1)
    at: float | None = Field(default=None, ge=0, lt=1)
    rounds: int | None = Field(default=None, ge=1)
    node: str | None = None
    samples: int = Field(default=500, ge=1, le=1_000_000)
    power_dbm: Level = -50.0
    duration_s: float = Field(default=1e-3, ge=1e-5, le=1e3)
    depth_db: float = Field(default=40.0, gt=0, le=200)
    overload_db: float = Field(default=10.0, ge=-20, le=60)


Address = Annotated[str, Field(pattern=r"^tcp://[A-Za-z0-9.-]+:[0-9]{1,5}$")]


class Tap(Section):
    node: str
    port: int = Field(ge=1, le=65535)
    direction: Literal["rx", "tx"] = "rx"
    antenna: int = Field(default=1, ge=1)


class Network(Section):
    server: Address | None = None
    log: Address | None = None
    medium: Address | None = None
    keys: FileName | None = None


class Link(Section):
    scheme: str = "joint"
    own_scheme: str | None = None
    precoding: Literal["zero-forcing", "mmse"] = "zero-forcing"
    target_nmse_db: float | None = Field(default=None, ge=-200, le=100)
    streams: int = Field(default=1, ge=1, le=MAX_SENSOR_ANTENNAS)
    packing: Packing = "iq"
    energy_symbols: int = Field(default=40, ge=PERIOD_SYMBOLS, le=4000, multiple_of=PERIOD_SYMBOLS)
    payload_symbols: int = Field(default=40, ge=1, le=4000)
    energy_reserve: float = Field(default=0.08, ge=0, lt=1)
    clocks: Literal["shared", "free"] | None = None
    crystal_tolerance_ppm: float = Field(default=25.0, gt=0, le=100)
    sounding_interval: int = Field(default=1, ge=1)
    max_nmse_db: float = Field(default=-10.0, ge=-200, le=0)
    repeats: int = Field(default=1, ge=0, le=100)
    passes: int = Field(default=1, ge=1, le=MOST_PASSES)
    stop_nmse_db: float | None = Field(default=None, ge=-200, le=0)
    group_size: int | None = Field(default=None, ge=1)
    quorum: int | None = Field(default=None, ge=1)
    control_time_s: float | None = Field(default=None, ge=0, le=1)
    solve_time_s: float | None = Field(default=None, ge=0, le=1)
    max_stream_offset_s: float | None = Field(default=None, ge=1e-4, le=0.1)
    timeout_s: float = Field(default=60.0, ge=1, le=86_400)
    overlap: bool | None = None
    round_interval_s: float | None = Field(default=None, gt=0, le=10)
    wake_interval_s: float | None = Field(default=None, gt=0, le=MAX_CHARGE_S)
    rounds_per_wake: int = Field(default=1, ge=1, le=1000)
    max_charge_s: float = Field(default=86_400.0, ge=1, le=MAX_CHARGE_S)
    skip_charging: bool | None = None
    prediction: bool = True
    refit: bool = True
    calibration: bool = True
    timing_advance: bool = True
    phase_correction: bool = True
    energy_beams: bool = True


class _Profile(Section):
    model_config = ConfigDict(allow_inf_nan=True)  # -inf dB turns an impairment off
    profile: ProfileName = "shared-clock"


_OVERRIDES: dict[str, Any] = {
    name: (field.annotation, field) for name, field in Impairments.model_fields.items()
}
ImpairmentSection: Any = create_model("ImpairmentSection", __base__=_Profile, **_OVERRIDES)
"""A profile's name, and any of its figures that the scenario changes."""


class Computation(Section):
    function: FunctionName = "mean"
    own_function: str | None = None
    weights: PerSensor[float] | None = None
    exponents: PerSensor[float] | None = None
    resolution: float | None = Field(default=None, ge=1e-3, le=0.5)
    range: Annotated[Pair, AfterValidator(_rising)] | None = None


class Data(Computation):
    file: FileName | None = None
    live: bool = False
    complete: bool | None = None
    more_files: list[FileName] | None = None
    layout: Literal["long", "wide"] | None = None
    time_column: str | None = None
    sensor_column: str | None = None
    quantity_column: str | None = None
    columns: list[str] | None = Field(default=None, min_length=1)
    every: str | None = None
    missing: Annotated[list[float] | Literal["none"] | None, BeforeValidator(_markers)] = None
    readings_per_round: Annotated[int, Field(ge=1)] | Literal["max"] | None = None
    store_values: bool = True
    quantities: dict[str, Computation] = Field(default={})

    @property
    def files(self) -> list[str]:
        return [name for name in (self.file, *(self.more_files or ())) if name]


class Scenario(Section):
    format_version: Literal[1] = 1
    seed: int = Field(default=0, ge=0, lt=2**63)
    rounds: int | None = Field(default=None, ge=1, le=MAX_ROUNDS)
    duration_s: float | None = Field(default=None, gt=0, le=MAX_DURATION_S)
    radio: Radio = Radio()
    server: Server = Server()
    sensors: Sensors = Sensors()
    channel: Channel = Channel()
    link: Link = Link()
    impairments: ImpairmentSection = ImpairmentSection()
    harvester: Harvester = Harvester()
    data: Data = Data()
    faults: list[Fault] = Field(default=[], max_length=10_000)
    taps: list[Tap] = Field(default=[])
    network: Network = Network()
    bench: Bench = Bench()

    def changed(self, **changes: Any) -> "Scenario":
        """A copy, unchecked. A dictionary has the keys to change within that section."""
        for name, change in changes.items():
            if isinstance(change, dict):
                changes[name] = getattr(self, name).model_copy(update=change)
        return self.model_copy(update=changes)
