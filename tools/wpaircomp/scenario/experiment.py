"""From a scenario and the files it names to an experiment: what the nodes are told, and what they are not."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from optimizer.own_scheme import OwnScheme
from radio.aircomp.settings import LinkSettings
from radio.compute.functions import Function
from radio.compute.scaling import GAUSSIAN_SPAN, LARGEST_SENT, Quantity, Scaling
from radio.sim.world import World
from wpaircomp.errors import InputError
from wpaircomp.files.channels import ChannelFile
from wpaircomp.files.formats import Section
from wpaircomp.files.tables import Table, read_table
from wpaircomp.record.notice import Kind, Notice, assumed, ignored
from wpaircomp.record.quantity_recipe import QuantityRecipe
from wpaircomp.scenario.amplifiers import check_amplifiers
from wpaircomp.scenario.faults import Faults, time_faults
from wpaircomp.scenario.given_channels import given_channels
from wpaircomp.scenario.link import link_settings
from wpaircomp.scenario.link_budget import link_budget
from wpaircomp.scenario.payload_room import PayloadRoom
from wpaircomp.scenario.power_budget import PowerBudget, power_budget
from wpaircomp.scenario.quantities import FunctionChoice, choose_quantities, participation
from wpaircomp.scenario.readings import LiveFunction, Readings
from wpaircomp.scenario.rectennas import PlacedRectenna, feeding_rectennas, rectenna_models
from wpaircomp.scenario.schema import MAX_ANTENNAS, MAX_SENSOR_ANTENNAS, MAX_SENSORS, Data, Scenario
from wpaircomp.scenario.schemes import with_own_scheme
from wpaircomp.scenario.unusual_settings import doubtful_settings
from wpaircomp.scenario.world import build_world, with_bench_profile
from wpaircomp.wording import counted, option, suggest

GENERATED_ROUNDS = 20
_ENDLESS = 2**40  # rounds, until the timetable says how many fit in a duration
_LONG_RUN = 500  # rounds, which without overlap are most of a minute
_ANY_GENERATED = np.linspace(*GAUSSIAN_SPAN, 1000)
_AS_GIVEN = QuantityRecipe(
    name="value",
    function="sum",
    weights=(),
    exponents=(),
    scaling=Scaling(-LARGEST_SENT, LARGEST_SENT, centre=0.0, spread=1.0),
)


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    settings: LinkSettings
    world: World
    recipes: list[QuantityRecipe]
    choice: FunctionChoice
    own_functions: dict[str, Function]
    readings: Readings
    live: LiveFunction | None
    time_label: str
    times: tuple[str, ...] | None
    """Of the table's rows. Generated readings are numbered."""
    faults: Faults
    notes: list[Notice]
    """What had to be assumed, and what has no effect."""
    own_scheme: OwnScheme | None = None
    solver_apart: bool = False
    """Whether a built-in scheme has a process of its own."""
    unheard: str = ""
    """Why the link budget lets no sensor take part, if that is so."""
    power: PowerBudget = field(default_factory=PowerBudget)
    rectennas: Sequence[PlacedRectenna] = ()
    """Those whose meters feed sensors."""

    def check_link_budget(self) -> None:
        """Before a run. A sweep goes on through such points, and a survey of the bench needs no harvest."""
        if self.unheard:
            raise InputError(self.unheard)

    @property
    def simulated(self) -> bool:
        return self.scenario.radio.simulated

    @property
    def duration_s(self) -> float | None:
        """The air time after which it ends. A `Link` has none."""
        return self.scenario.duration_s if self.settings.rounds else None

    @cached_property
    def quantities(self) -> list[Quantity]:
        return [recipe.build(self.own_functions) for recipe in self.recipes]

    def again(self, scenario: Scenario) -> "Experiment":
        """The same kind of experiment, with the same code of the caller's, from another scenario."""
        return prepare(scenario, self.choice, self.live, self.own_scheme, stays_open=not self.settings.rounds)

    def times_of(self, round_number: int) -> list[str]:
        """A table's last round may have fewer rows than the others."""
        rows = self.readings.rows_per_round
        first = round_number * rows
        if self.times is None:
            return list(map(str, range(first, first + rows)))
        return list(self.times[first : first + rows])


def prepare(
    scenario: Scenario,
    function: FunctionChoice = None,
    source: LiveFunction | None = None,
    own_scheme: OwnScheme | None = None,
    stays_open: bool = False,
) -> Experiment:
    """Read the files and check that everything fits together.

    `function` and `own_scheme` override the scenario's, and `source` gives live readings. A link that
    `stays_open` has no set number of rounds, and its nodes only add numbers that its caller has scaled.
    """
    scenario = with_bench_profile(scenario.radio.kind.accept(with_own_scheme(scenario, own_scheme)))
    if source is not None or stays_open:
        scenario = scenario.changed(data={"live": True})
    if scenario.data.live and scenario.data.files:
        raise InputError("readings come live or from a file, not both")
    notes: list[Notice] = []
    table = None if stays_open else table_of(scenario.data)
    given = given_channels(scenario.channel, notes)
    try:
        sensors, antennas, sensor_antennas = _sizes(scenario, table, given)
    except InputError as error:  # the cause may be a wrong order of axes
        raise InputError(f"{error}. {given.description}" if given else str(error)) from None
    names = sensor_names(table, sensors)
    rounds: int | None = None
    own_functions: dict[str, Function] = {}
    if stays_open:
        room = PayloadRoom(scenario.link, sensors, False, (1,))
        readings, recipes = Readings(rows_per_round=max(room.usual_values, 1)), [_AS_GIVEN]
    else:  # how many rows fit depends on the functions, and the scaling of generated readings on that
        drafts, own_functions = choose_quantities(scenario.data, function, table, names, 1, [])
        marks = _can_have_gaps(scenario.data, [draft.build(own_functions) for draft in drafts], table, names)
        room = PayloadRoom(scenario.link, sensors, marks, tuple(draft.scaling.width for draft in drafts))
        readings, rounds = _readings(scenario, table, room, notes)
        recipes, _ = choose_quantities(scenario.data, function, table, names, readings.rows_per_round, notes)
    values = readings.rows_per_round * sum(room.widths)
    settings = link_settings(scenario, given, names, antennas, sensor_antennas, rounds, values, room, notes)
    if rounds and scenario.duration_s:  # a round takes a cycle or more, so the duration ends the run first
        rounds = min(rounds, math.ceil(scenario.duration_s / settings.cycle_s))
    agreed = hashlib.sha256("".join(recipe.model_dump_json() for recipe in recipes).encode()).hexdigest()
    settings = settings.model_copy(update={"quantities_digest": agreed, "rounds": rounds})
    settings = settings.with_weights(participation(recipes))
    notes += [*doubtful_settings(scenario, settings, given), *check_amplifiers(scenario, settings)]
    notes += [assumed(table.description), *map(ignored, table.warnings)] if table else []
    faults = time_faults(scenario, settings)
    world = build_world(scenario, settings, given, faults.in_the_air)
    rectennas = feeding_rectennas(scenario, names, notes)
    world = world.model_copy(update={"rectennas": rectenna_models(scenario, rectennas, names, [])})
    budget = link_budget(scenario, settings, world)
    notes += map(
        assumed, filter(None, [budget.note, budget.refusal and f"In this setting, {budget.refusal}."])
    )
    power = PowerBudget()
    if settings.sleep:
        power = power_budget(settings, world if scenario.radio.simulated else None)
        notes += power.notices
    _check_taps(scenario, settings)
    time_label, times = (table.time_label, table.times) if table else ("time", None)
    return Experiment(
        scenario,
        settings,
        world,
        recipes,
        function,
        own_functions,
        readings,
        source,
        time_label,
        times,
        faults,
        notes,
        own_scheme,
        solver_apart=scenario.radio.real_time or scenario.sensors.per_process == 1,
        unheard=power.refusal or budget.refusal,
        power=power,
        rectennas=rectennas,
    )


def sensor_names(table: Table | None, count: int) -> tuple[str, ...]:
    return table.sensors if table else tuple(f"sensor-{number + 1}" for number in range(count))


def table_of(data: Data) -> Table | None:
    choices = data.model_dump(
        include={"layout", "time_column", "sensor_column", "quantity_column", "columns", "every", "missing"},
        exclude_none=True,
    )
    if not data.files and (idle := sorted(choices.keys() - {"layout"})):
        raise InputError(
            f"data.{idle[0]} says how to read a table, but there is none: give {option('--data')}"
        )
    return read_table(data.files, **choices) if data.files else None


def _check_taps(scenario: Scenario, settings: LinkSettings) -> None:
    antennas = dict.fromkeys(settings.sensor_names, settings.sensor_antennas) | {
        "server": settings.server_antennas
    }
    for tap in scenario.taps:
        if tap.node not in antennas:
            raise InputError(f"a tap names no node in {tap.node!r}; {suggest(tap.node, antennas)}")
        if tap.antenna > antennas[tap.node]:
            raise InputError(
                f"a tap is on antenna {tap.antenna} of {tap.node}, which has {antennas[tap.node]}"
            )


def _sizes(scenario: Scenario, table: Table | None, given: ChannelFile | None) -> tuple[int, int, int]:
    """K, N and M. Files set them, and must agree with each other and with any that was asked for."""
    counts, antennas, sensor_antennas = {}, {}, {}
    if bench := scenario.bench.sizes():
        counts["the bench"], antennas["the bench"], sensor_antennas["the bench"] = bench
    if table:
        counts[" with ".join(scenario.data.files)] = len(table.sensors)
    if given:
        name = str(scenario.channel.file)
        counts[name], antennas[name], sensor_antennas[name] = given.uplink.shape[-3:]
    elif isinstance(scenario.sensors.positions_m, list):
        counts["sensors.positions_m"] = len(scenario.sensors.positions_m)
    return (
        _agree("sensor", counts, scenario.sensors, "count", MAX_SENSORS),
        _agree("server antenna", antennas, scenario.server, "antennas", MAX_ANTENNAS),
        _agree("antenna", sensor_antennas, scenario.sensors, "antennas", MAX_SENSOR_ANTENNAS, " a sensor"),
    )


def _agree(noun: str, sources: dict[str, int], section: Section, key: str, limit: int, each: str = "") -> int:
    if key in section.model_fields_set or not sources:
        sources = {**sources, "the run was asked for": getattr(section, key)}
    (first, size), *others = sources.items()
    has = f"{first} has {counted(size, noun)}{each}"
    for other, other_size in others:
        if other_size != size:
            verb = "" if other.endswith("asked for") else " has"
            raise InputError(f"{has}, but {other}{verb} {other_size}")
    if not 1 <= size <= limit:
        raise InputError(f"{has}; a run takes from 1 to {limit}")
    return size


def _can_have_gaps(
    data: Data, quantities: list[Quantity], table: Table | None, sensors: tuple[str, ...]
) -> bool:
    """Not if the readings are declared complete, or are generated and all within the function's reach."""
    generated = table is None and not data.live
    if data.complete is False or not (generated or data.complete):
        return True
    if data.live:
        return False
    for column, quantity in enumerate(quantities):
        for sensor, name in enumerate(sensors):
            readings = table.values[:, sensor, column] if table else _ANY_GENERATED
            gaps = np.flatnonzero(
                ~(quantity.in_range(readings) & quantity.function.in_domain(readings, sensor))
            )
            if gaps.size and data.complete:
                which = f"at {table.times[gaps[0]]} is" if table else "can be"
                raise InputError(
                    f"data.complete is true, but {quantity.name} of {name} {which} missing, or outside its "
                    "range or the function's domain; without data.complete, gaps are counted over the air"
                )
            if gaps.size:
                return True
    return False


def _readings(
    scenario: Scenario, table: Table | None, room: PayloadRoom, notes: list[Notice]
) -> tuple[Readings, int]:
    components = sum(room.widths)
    wanted = scenario.data.readings_per_round or (1 if table or scenario.data.live else "max")
    most = max(min(room.usual_values // components, len(table.times) if table else room.usual_values), 1)
    rows = most if wanted == "max" else wanted
    if rows * components > room.most_values:
        wide = f"a row is sent as {components} of them, so coarsen any data.resolution, " * (
            max(room.widths) > 1
        )
        raise InputError(
            f"{rows * components} values a round do not fit in the payload, which holds "
            f"{room.most_values}: {wide}lower data.readings_per_round, or raise link.payload_symbols. "
            "Raise link.energy_symbols in proportion, or the same harvest is spread thinner and the noise "
            "grows with the payload"
        )
    if table is None:
        seed = int(np.random.SeedSequence([scenario.seed, 1]).generate_state(1)[0])  # not the world's own
        unless_set = _ENDLESS if scenario.duration_s else GENERATED_ROUNDS
        return Readings(rows_per_round=rows, seed=seed), scenario.rounds or unless_set
    rounds = math.ceil(len(table.times) / rows)
    if scenario.rounds and scenario.rounds > rounds:
        notes.append(
            assumed(f"{scenario.rounds} rounds were asked for, but the file has readings for {rounds}.")
        )
    if (
        not scenario.data.readings_per_round
        and most > 1
        and min(rounds, scenario.rounds or rounds) > _LONG_RUN
    ):
        remedy = (
            "With {--readings-per-round}, up to {most} share one, which is that much faster and "
            "less accurate."
        )
        notes.append(
            Notice(
                Kind.ASSUMED,
                "Each of the {rounds} rows takes a round of its own.",
                remedy,
                rounds=rounds,
                most=most,
            )
        )
    tables = {sensor: table.values[:, sensor] for sensor in range(len(table.sensors))}
    return Readings(rows_per_round=rows, tables=tables, padding=np.nan if room.marks else None), min(
        rounds, scenario.rounds or rounds
    )
