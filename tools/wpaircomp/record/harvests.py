"""Which of a run's harvests a meter measured, and which were calculated from a rectifier's curve."""

from typing import Any

from wpaircomp.wording import listed


def measured_sensors(summary: dict[str, Any]) -> list[str]:
    return [name for name, own in summary.get("sensors", {}).items() if own.get("harvest") == "measured"]


def harvest_origin(summary: dict[str, Any]) -> str:
    measured = measured_sensors(summary)
    if not measured:
        return "every harvest is calculated, and none is measured"
    meters = "virtual meters" if summary["simulated"] else "meters"
    if len(measured) == len(summary["sensors"]):
        return f"every harvest is measured, by {meters}"
    return f"{meters} measured the harvest of {listed(measured)}, and the rest is calculated"
