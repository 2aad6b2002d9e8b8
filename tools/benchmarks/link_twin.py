"""How well `characterise` copies benches of virtual Plutos: `python -m benchmarks.link_twin`."""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import tomli_w

import wpaircomp
from benchmarks.console import print_row, print_table
from benchmarks.link_cases import BENCH, Scenario, merged
from radio.sim.profiles import PROFILES

RANDOM = ("phase_jitter_deg", "phase_wander_rad2_per_s", "frequency_wander_hz2_per_s")
ROOM = {
    "radio": {"backend": "virtual-pluto", "sample_rate_hz": 840e3},
    "channel": {"downlink": "independent"},
}
CASES = (("stock-pluto", 3, 2), ("free-running", 3, 5), ("free-running", 6, 5))
"""The profile, the sensors and the seconds of stream."""


def compare(bench: Scenario, duration_s: float) -> list[str]:
    """The random figures as found over as imposed, then the errors on the radios and of their twin."""
    imposed = PROFILES[bench["impairments"]["profile"]].model_dump()
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "bench.toml"), Path(folder, "twin.toml")
        files[0].write_text(tomli_w.dumps(bench))
        arguments = ["characterise", files[0], "--out", files[1], "--duration", duration_s]
        command = [sys.executable, "-m", "wpaircomp", *map(str, arguments)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=1800)
        found = tomllib.loads(files[1].read_text())["impairments"]
        errors_db = [wpaircomp.run(file, rounds=30).summary["nmse_all_sensors_db"] for file in files]
    ratios = [
        f"{found[key] / imposed[key]:.2f}" if imposed[key] else f"{found[key]:g} of 0" for key in RANDOM
    ]
    return [*ratios, *(f"{level:.1f}" for level in errors_db)]


def main() -> None:
    figures = ["Jitter", "Phase wander", "Frequency wander", "Radios", "Twin"]
    print_table(["Virtual radios", "Sensors", "Stream, s", *figures])
    for profile, sensors, duration_s in CASES:
        bench = merged(BENCH, ROOM, {"impairments": {"profile": profile}, "sensors": {"count": sensors}})
        print_row(f"`{profile}`", sensors, duration_s, *compare(bench, duration_s))


if __name__ == "__main__":
    main()
