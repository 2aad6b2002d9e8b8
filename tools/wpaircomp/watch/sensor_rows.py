"""A short line for each sensor, from a round's record."""

import math
from collections.abc import Sequence
from typing import Any

from wpaircomp.record.round import RoundRecord, path_gain_db
from wpaircomp.watch.view import Health, Row, colour_of
from wpaircomp.wording import with_unit

NEAR_CLIPPING_DBFS = -1.0


def level(value: float | None, unit: str = "dB") -> str:
    return f"{value:.1f} {unit}" if value is not None and math.isfinite(value) else ""


def absence(entry: RoundRecord, index: int) -> str | None:
    """Why that sensor is missing from the round, if it was wanted."""
    sensor, weights = entry["sensors"][index], entry.get("weights")
    if sensor["contributed"] or (weights and not weights[index]):
        return None
    return sensor["reason"] or (None if sensor["in_step"] else "it was not synchronised")


def _energy(sensor: dict[str, Any], link: dict[str, Any], index: int) -> dict[str, str]:
    def amount(key: str, unit: str) -> str:
        return "" if sensor.get(key) is None else with_unit(sensor[key], unit)

    cells = {"Measured DC": amount("measured_dc_w", "W")}
    if link.get("sleep") and sensor.get("voltages"):
        volts = sensor["voltages"][-1][1]
        stored_j = link["sleep"]["circuits"][index]["capacitance_f"] * volts**2 / 2
        return cells | {"Stored": f"{with_unit(stored_j, 'J')}, {volts:.2f} V"}
    if link.get("battery_power_w"):
        return cells | {"Spent": amount("payload_j", "J")}
    return cells | {"Harvested": amount("harvested_j", "J"), "Stored": amount("ledger_j", "J")}


def sensor_rows(entry: RoundRecord, names: Sequence[str], link: dict[str, Any]) -> list[Row]:
    """`link` is as in run.json. A column that is empty for every sensor is left out."""
    rows: list[tuple[dict[str, str], Health]] = []
    for index, (name, sensor) in enumerate(zip(names, entry["sensors"], strict=True)):
        why, peak_dbfs = absence(entry, index), sensor.get("rx_peak_dbfs")
        loud = peak_dbfs is not None and peak_dbfs > NEAR_CLIPPING_DBFS
        cells = {
            "Sensor": name,
            "Synced": "yes" if sensor["in_step"] else "no",
            "Uplink": level(path_gain_db(sensor["uplink"])),
            "Downlink": level(path_gain_db(sensor["downlink"])),
            "SNR": level(sensor["snr_db"]),
            "Offset": level(sensor["frequency_offset_hz"], "Hz"),
            "Rx peak": level(peak_dbfs, "dBFS"),
            **_energy(sensor, link, index),
            "Remark": why or "its receiver is near clipping" * loud,
        }
        rows.append((cells, "bad" if why else "poor" if loud else "good"))
    headings = dict.fromkeys(key for cells, _ in rows for key in cells if key != "Remark")
    kept = [key for key in headings if any(cells.get(key) for cells, _ in rows)] + ["Remark"]
    return [
        Row({key: cells.get(key, "") for key in kept}, health, colour_of(index))
        for index, (cells, health) in enumerate(rows)
    ]
