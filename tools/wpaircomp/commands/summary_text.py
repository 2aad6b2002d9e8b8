"""A finished run in a few lines, for a person."""

from typing import Any

from wpaircomp.record.harvests import harvest_origin
from wpaircomp.record.layout import ALL_SENSORS
from wpaircomp.wording import counted, with_unit

_ERRORS = (
    ("nmse_db", "measured"),
    ("estimated_nmse_db", "by the server's own estimate"),
    ("ideal_nmse_db", "with noise alone"),
)
_MOST_LINES = 10


def decibels(level: float | None) -> str:
    return "unknown" if level is None else f"{level:.1f} dB"


def joules(energy_j: float) -> str:
    return with_unit(energy_j, "J")


def _some(lines: list[str], noun: str) -> list[str]:
    hidden = len(lines) - _MOST_LINES
    return lines if hidden <= 0 else [*lines[:_MOST_LINES], f"and {hidden} more {noun} in summary.json"]


def _budget(budget: dict[str, float | None] | None) -> list[str]:
    if not budget:
        return []
    seen = sorted((-level, name) for name, level in budget.items() if level is not None and name != "total")
    return ["Budget  " + ", ".join(f"{name} {decibels(-level)}" for level, name in seen)]


def _errors(summary: dict[str, Any]) -> list[str]:
    """The figures of the sensors that were heard come first only if they are the whole story."""
    heard = ", ".join(f"{decibels(summary[key])} {how}" for key, how in _ERRORS if summary[key] is not None)
    if not summary["incomplete_rounds"]:
        return ["Error   " + (heard or "unknown: no round has a sum other than zero to compare with")]
    return [
        f"Error   {decibels(summary[ALL_SENSORS])} over all sensors and rounds, with "
        f"{summary['incomplete_rounds']} of {counted(summary['rounds'], 'round')} incomplete",
        *([f"        of the sensors heard in good rounds: {heard}"] if heard else []),
    ]


def _payloads(summary: dict[str, Any]) -> list[str]:
    passes, groups = summary.get("passes", 1), summary.get("groups", 1)
    if passes * groups == 1 or not summary["rounds"]:
        return []
    ways = [f"{groups} groups"] * (groups > 1) + [f"up to {passes} passes"] * (passes > 1)
    each = summary["payloads"] / summary["rounds"]
    return [
        f"Cost    {counted(summary['payloads'], 'payload')}, or {each:.3g} a round, in {' of '.join(ways)}"
    ]


def _energy(summary: dict[str, Any]) -> list[str]:
    def total(*keys: str) -> str:
        return joules(sum(sensor[key] for sensor in summary["sensors"].values() for key in keys))

    spent, powers = f"{total('payload_j')} for payloads and {total('pilot_j')} for pilots", summary["powers"]
    server = f"        the server radiated {joules(summary['radiated_j'])}"
    if summary["batteries"]:
        return [f"Energy  from batteries, {spent}; {total('sync_j')} to synchronise ({powers})", server]
    origin = f"        {harvest_origin(summary)}"
    if not summary["charging"]:
        unpaid = f"{total('sync_j')} unpaid to synchronise"
        return [
            f"Energy  {total('harvested_j')} harvested, which paid {spent}; {unpaid} ({powers})",
            origin,
            server,
        ]
    if each_j := summary["radiated_j_per_round"]:
        server += f", or {joules(each_j)} for each round after the first wake"
    return [
        f"Energy  {total('harvested_j')} harvested: {total('awake_j')} awake, {total('sleep_j')} asleep, "
        f"{total('transmit_j')} to send, {total('spilled_j')} spilled, {total('stored_end_j')} "
        f"left ({powers})",
        origin,
        server,
    ]


def _wakes(summary: dict[str, Any]) -> list[str]:
    if not summary["wakes"]:
        return []
    line = f"Wakes   {summary['wakes']}, the first after {with_unit(summary['first_round_s'], 's')}"
    if summary["awake_s"]:
        line += f", then every {with_unit(summary['wake_interval_s'], 's')}; a sensor is awake for "
        line += f"{with_unit(summary['awake_s'], 's')}, and pays {joules(summary['wake_j'])}"
    if (waveform := summary.get("waveform")) and (waveform["tones"] > 1 or waveform["effect_known"]):
        tones = counted(waveform["tones"], "tone") + ", of unknown effect" * (not waveform["effect_known"])
        return [line, f"        charged with {tones}; the harvest follows {waveform['curve']}"]
    return [line]


def _speed(summary: dict[str, Any]) -> list[str]:
    if not (rate := summary["values_per_s"]):
        return []
    if summary["wakes"]:
        return [f"Speed   {rate:.3g} values a second, with the charging"]
    return [
        f"Speed   {rate:{',.0f' if rate >= 100 else '.3g'}} values a second of air after the set-up, "
        f"with a payload every {1e3 * summary['round_interval_s']:.4g} ms"
    ]


def _loads(summary: dict[str, Any]) -> list[str]:
    """Only where they can cost air."""
    if not (loads := summary.get("loads")) or not summary.get("real_time"):
        return []
    busiest = max(loads, key=loads.get)
    return [f"Load    {sum(loads.values()):.2f} cores in all, and at most {loads[busiest]:.2f}, in {busiest}"]


def _accuracy(quantity: dict[str, Any]) -> str:
    rms_error = quantity["rms_error"]
    error = "no error to measure" if rms_error is None else f"rms error {rms_error:.3g}"
    empty = f", {quantity['empty']} empty" if quantity["empty"] else ""
    return f"{quantity['function']}, {error}{empty}"


def describe(summary: dict[str, Any]) -> str:
    sensors, quantities = summary["sensors"], summary["quantities"]
    width = max(len(name) for name in quantities)
    rows = [f"{name:<{width}}  {_accuracy(quantity)}" for name, quantity in quantities.items()]
    verb, radios = "Simulated" if summary["simulated"] else "Ran", summary["profile"] or summary["backend"]
    if summary["symbols_only"]:
        verb, radios = "Modelled", "on symbols alone"
    lines = [
        f"{verb} {counted(summary['rounds'], 'round')}, "
        f"{summary['failed_rounds']} failed: K = {len(sensors)}, N = {summary['server_antennas']}, "
        f"M = {summary['sensor_antennas']}, L = {summary['streams']}, {summary['scheme']}, {radios}",
        *_errors(summary),
        *_payloads(summary),
        *_budget(summary.get("error_budget_db")),
        *_wakes(summary),
        *_energy(summary),
        f"Time    {summary['air_time_s']:.2f} s on the air, {summary['wall_time_s']:.1f} s on the clock",
        *_speed(summary),
        *_loads(summary),
        *(f"  {row}" for row in _some(rows, "quantities")),
        *(f"warning: {line}" for line in _some(summary["warnings"], "warnings")),
        *(f"hint: {line}" for line in summary.get("hints", ())),
    ]
    return "\n".join(lines)
