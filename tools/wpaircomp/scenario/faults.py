"""A scenario's faults, placed in time and sorted by where they are injected."""

from dataclasses import dataclass

from radio.aircomp.settings import LinkSettings
from radio.phy import ofdm
from radio.phy.timetable import Timetable
from radio.sim.world import AirFault
from radio.units import db_to_ratio, dbm_to_w
from wpaircomp.errors import InputError
from wpaircomp.scenario.node_records import NodeFault
from wpaircomp.scenario.schema import Fault, Scenario
from wpaircomp.scenario.world import sensor_radio, server_radios
from wpaircomp.wording import suggest

_FOR_EVER = 2**62
_OWN_KEYS = {
    "lost-tx-samples": {"node", "at", "samples"},
    "lost-rx-samples": {"node", "at", "samples"},
    "sensor-off": {"node", "at", "rounds"},
    "late-join": {"node"},
    "interference": {"at", "power_dbm", "duration_s"},
    "clipping": {"node", "at", "rounds", "overload_db"},
    "fade": {"node", "at", "rounds", "depth_db"},
}


@dataclass(frozen=True)
class Faults:
    in_the_air: tuple[AirFault, ...]
    in_the_nodes: tuple[NodeFault, ...]


def time_faults(scenario: Scenario, settings: LinkSettings) -> Faults:
    """A fault's `round` is a moment: when that round is due if none before it is held up."""
    if scenario.faults and not scenario.radio.simulated:
        raise InputError("faults can be injected only in simulation")
    radios = list(server_radios(scenario.bench, settings.server_antennas))
    placed = [_place(number, fault, settings, radios) for number, fault in enumerate(scenario.faults, 1)]
    nodes = sorted((fault for fault in placed if isinstance(fault, NodeFault)), key=lambda fault: fault.start)
    return Faults(tuple(fault for fault in placed if isinstance(fault, AirFault)), tuple(nodes))


def _place(number: int, fault: Fault, settings: LinkSettings, radios: list[str]) -> AirFault | NodeFault:
    if unused := fault.model_fields_set - {"kind", "round"} - _OWN_KEYS.get(fault.kind, {"node", "rounds"}):
        raise InputError(f"fault {number}: {fault.kind} does not take {', '.join(sorted(unused))}")
    node, length = _node(number, fault, settings, radios), settings.timetable.length
    sensor = settings.sensor_names.index(node) if node in settings.sensor_names else -1
    cycle = settings.first_round_cycle + fault.round - 1
    start = cycle * length + _start_within_round(fault, settings.timetable)
    end = start + (fault.rounds or 1) * length
    if settings.sleep:
        if fault.kind != "fade" or fault.at is not None or not settings.sleep.skipped:
            raise InputError(
                f"fault {number}: sensors with capacitors take only a fade of whole rounds, while "
                "the charging "
                "is skipped"
            )
        start, end = fault.round - 1, fault.round - 1 + (fault.rounds or 1)
    size: float = fault.samples
    match fault.kind:
        case "sensor-off":
            return NodeFault(
                kind=fault.kind, sensor=sensor, start=start, end=end if fault.rounds else _FOR_EVER
            )
        case "late-join":
            return NodeFault(kind="sensor-off", sensor=sensor, start=0, end=cycle * length)
        case "lost-report" | "lost-order" | "late-report" | "late-order":
            return NodeFault(kind=fault.kind, sensor=sensor, start=cycle, end=cycle + (fault.rounds or 1))
        case "interference":
            size, end = dbm_to_w(fault.power_dbm), start + round(fault.duration_s * settings.sample_rate_hz)
        case "clipping":
            size = db_to_ratio(fault.overload_db)
        case "fade":
            size = db_to_ratio(fault.depth_db)
    radio = node if sensor < 0 else sensor_radio(node)
    return AirFault(kind=fault.kind, start=start, end=end, radio=radio, size=size)


def _start_within_round(fault: Fault, timetable: Timetable) -> int:
    """By default, where it does most harm: a sensor's own trouble comes just before it queues its payload."""
    if fault.at is not None:
        return round(fault.at * timetable.span * timetable.length)
    if fault.kind == "interference":
        return timetable.payload.start
    if fault.kind in ("fade", "clipping"):
        return 0
    if timetable.energy:
        return timetable.energy.end - timetable.energy_lag * timetable.length
    return timetable.orders_due - ofdm.SYMBOL


def _node(number: int, fault: Fault, settings: LinkSettings, radios: list[str]) -> str:
    if fault.kind == "interference" or (fault.kind == "clipping" and fault.node is None):
        return radios[0]
    choices = list(settings.sensor_names)
    if fault.kind in ("lost-tx-samples", "lost-rx-samples", "clipping"):
        choices += radios
    if fault.node is None or fault.node not in choices:
        problem = "needs a node" if fault.node is None else f"cannot happen to {fault.node!r}"
        raise InputError(f"fault {number}: {fault.kind} {problem}; {suggest(fault.node or '', choices)}")
    return fault.node
