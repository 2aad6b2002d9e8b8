"""A finished run in a few lines, for a person."""

from typing import Any

from wpaircomp.record.layout import ALL_SENSORS
from wpaircomp.wording import counted

_ERRORS = (
    ("nmse_db", "measured"),
    ("estimated_nmse_db", "by the server's own estimate"),
    ("ideal_nmse_db", "with noise alone"),
)
_MOST_LINES = 10
_PREFIXES = ((1.0, ""), (1e-3, "m"), (1e-6, "u"), (1e-9, "n"), (1e-12, "p"))


def decibels(level: float | None) -> str:
    return "unknown" if level is None else f"{level:.1f} dB"


def joules(energy_j: float) -> str:
    scale, prefix = next((unit for unit in _PREFIXES if energy_j >= unit[0]), _PREFIXES[-1])
    return f"{energy_j / scale:.3g} {prefix}J"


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


def _energy(summary: dict[str, Any]) -> str:
    harvested, payloads, pilots, sync = (
        joules(sum(sensor[key] for sensor in summary["sensors"].values()))
        for key in ("harvested_j", "payload_j", "pilot_j", "sync_j")
    )
    spent = f"{payloads} for payloads and {pilots} for pilots"
    if summary.get("batteries"):
        return f"Energy  from batteries, {spent}; {sync} to synchronise ({summary['powers']})"
    unpaid = f"{sync} unpaid to synchronise"
    return f"Energy  {harvested} harvested, which paid {spent}; {unpaid} ({summary['powers']})"


def _speed(summary: dict[str, Any]) -> list[str]:
    if not (rate := summary["values_per_s"]):
        return []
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
        _energy(summary),
        f"Time    {summary['air_time_s']:.2f} s on the air, {summary['wall_time_s']:.1f} s on the clock",
        *_speed(summary),
        *_loads(summary),
        *(f"  {row}" for row in _some(rows, "quantities")),
        *(f"warning: {line}" for line in _some(summary["warnings"], "warnings")),
        *(f"hint: {line}" for line in summary.get("hints", ())),
    ]
    return "\n".join(lines)
