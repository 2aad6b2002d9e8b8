"""A scenario's faults, placed in time and sorted by where they are injected."""

from dataclasses import dataclass

from radio.nodes.settings import LinkSettings
from radio.phy import ofdm
from radio.sim.world import AirFault
from radio.units import db_to_ratio, dbm_to_w
from radio.wire import Record
from wpaircomp.errors import InputError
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


class NodeFault(Record):
    """A sensor that is off from sample `start` to `end`, or its messages astray in those cycles."""

    kind: str
    sensor: int
    start: int
    end: int


@dataclass(frozen=True)
class Faults:
    in_the_air: tuple[AirFault, ...]
    in_the_nodes: tuple[NodeFault, ...]


def time_faults(scenario: Scenario, settings: LinkSettings) -> Faults:
    """A fault's `round` is a moment: when that round is due if none before it is held up."""
    if scenario.faults and not scenario.radio.simulated:
        raise InputError("faults can be injected only in simulation")
    timetable = settings.timetable
    before_queueing = timetable.orders_due - ofdm.SYMBOL
    if timetable.energy:
        before_queueing = timetable.energy.end - timetable.energy_lag * timetable.length
    air, nodes = [], []
    for number, fault in enumerate(scenario.faults, 1):
        if (
            unused := fault.model_fields_set
            - {"kind", "round"}
            - _OWN_KEYS.get(fault.kind, {"node", "rounds"})
        ):
            raise InputError(f"fault {number}: {fault.kind} does not take {', '.join(sorted(unused))}")
        node = _node(number, fault, settings)
        cycle = settings.first_round_cycle + fault.round - 1
        usual = {"interference": timetable.payload.start, "fade": 0, "clipping": 0}.get(
            fault.kind, before_queueing
        )
        start = cycle * timetable.length + (
            usual if fault.at is None else round(fault.at * timetable.span * timetable.length)
        )
        end = start + (fault.rounds or 1) * timetable.length
        sensor = settings.sensor_names.index(node) if node in settings.sensor_names else -1
        match fault.kind:
            case "sensor-off":
                nodes.append(
                    NodeFault(
                        kind=fault.kind, sensor=sensor, start=start, end=end if fault.rounds else _FOR_EVER
                    )
                )
            case "late-join":
                nodes.append(
                    NodeFault(kind="sensor-off", sensor=sensor, start=0, end=cycle * timetable.length)
                )
            case "lost-report" | "lost-order" | "late-report" | "late-order":
                nodes.append(
                    NodeFault(kind=fault.kind, sensor=sensor, start=cycle, end=cycle + (fault.rounds or 1))
                )
            case _:
                sizes = {"clipping": db_to_ratio(fault.overload_db), "fade": db_to_ratio(fault.depth_db)}
                size = sizes.get(fault.kind, fault.samples)
                if fault.kind == "interference":
                    size, end = (
                        dbm_to_w(fault.power_dbm),
                        start + round(fault.duration_s * settings.sample_rate_hz),
                    )
                radio = node if sensor < 0 else sensor_radio(node)
                air.append(AirFault(kind=fault.kind, start=start, end=end, radio=radio, size=size))
    return Faults(tuple(air), tuple(sorted(nodes, key=lambda fault: fault.start)))


def _node(number: int, fault: Fault, settings: LinkSettings) -> str:
    radios = list(server_radios(settings.server_antennas))
    if fault.kind == "interference" or (fault.kind == "clipping" and fault.node is None):
        return radios[0]
    choices = list(settings.sensor_names)
    if fault.kind in ("lost-tx-samples", "lost-rx-samples", "clipping"):
        choices += radios
    if fault.node is None or fault.node not in choices:
        problem = "needs a node" if fault.node is None else f"cannot happen to {fault.node!r}"
        raise InputError(f"fault {number}: {fault.kind} {problem}; {suggest(fault.node or '', choices)}")
    return fault.node
