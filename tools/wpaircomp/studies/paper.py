"""`wpaircomp reproduce`: Table II and the six plots of Li, Zhu, Gong and Huang, arXiv:1808.04616.

The settings are those that the paper's simulation section states. It does not state the values along the
axes or the number of draws, so those are chosen here.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from wpaircomp.errors import InputError, RunError
from wpaircomp.files.writing import write_csv
from wpaircomp.studies.fading_trial import FadingTrial
from wpaircomp.studies.paper_claims import (
    BASELINES,
    PAPER_TABLE,
    Claim,
    judge_plot,
    judge_table,
    rank_one_table,
)
from wpaircomp.studies.sweep import Settings, Sweep, Value
from wpaircomp.studies.sweep_plots import SCHEME_STYLES, Style, save_figure, sweep_figure
from wpaircomp.studies.sweep_results import Results
from wpaircomp.studies.sweep_runner import run_sweeps
from wpaircomp.studies.workers import Workers

_CASES: Mapping[str, Settings] = {
    "miso": {"sensors": 5, "antennas": 20, "sensor_antennas": 1},
    "mimo": {"sensors": 5, "antennas": 30, "sensor_antennas": 5},
}
_AXES: Mapping[str, tuple[str, tuple[Value, ...]]] = {
    "power": ("power_w", (0.1, 1.0, 10.0)),
    "antennas": ("antennas", (10, 20, 30, 40, 50)),
    "sensors": ("sensors", (2, 4, 6, 8, 10)),
}
_ARRAYS = {"miso": {10: "--", 20: "-"}, "mimo": {15: "--", 30: "-"}}
_DESIGNS = ("sdr", "direct", "joint")
_QUICK_DRAWS = {"table2": 400, "miso": 200, "mimo": 20}
_FULL_DRAWS = {"table2": 5000, "miso": 2000, "mimo": 200}

PARTS = ("table2", *(f"{axis}-{case}" for axis in _AXES for case in _CASES))


def paper_sweep(part: str, *, quick: bool = True, draws: int | None = None, seed: int = 0) -> Sweep:
    """The sweep behind one of `PARTS`."""
    draws = draws or (_QUICK_DRAWS if quick else _FULL_DRAWS)[part.split("-")[-1]]
    curves: dict[str, Settings]
    if part == "table2":
        curves = {f"mean {mean}": {"scheme": "sdr", "fading_mean": mean} for mean in (1, 0)}
        return Sweep(part, FadingTrial(), "antennas", tuple(PAPER_TABLE), curves, draws, seed, _CASES["miso"])
    axis, case = part.split("-")
    if axis == "sensors":
        curves = {
            f"{scheme}, N = {antennas}": {"scheme": scheme, "antennas": antennas}
            for scheme in _DESIGNS
            for antennas in _ARRAYS[case]
        }
    else:
        curves = {scheme: {"scheme": scheme} for scheme in (*BASELINES, *_DESIGNS)}
    return Sweep(part, FadingTrial(), *_AXES[axis], curves, draws, seed, _CASES[case])


def choose_parts(only: Sequence[str]) -> list[str]:
    """Those named in `only`, or all if it is empty."""
    asked = [name.strip().lower() for group in only for name in group.split(",")]
    for name in asked:
        if name not in PARTS:
            raise InputError(f"unknown part {name!r}; --only takes {', '.join(PARTS)}")
    return [part for part in PARTS if part in asked or not asked]


def reproduce_paper(
    sweeps: list[Sweep], folder: Path, workers: Workers, resume: bool, overwrite: bool
) -> str:
    """Run the sweeps, write their files, and return the verdicts."""
    outputs = [name for sweep in sweeps for name in _outputs(sweep.name)]
    lines: list[str] = []

    def write(results: Results) -> None:
        nonlocal lines
        part = results.sweep.name
        results.write_draws(folder / f"{part}.draws.csv")
        if results.failed().all(axis=-1).any():
            raise RunError(f"{part} has a point without results. {results.describe_failures()[0]}")
        lines.append(f"{part} ({results.sweep.draws} draws a point)")
        if part == "table2":
            lines += rank_one_table(results, folder / "table2.csv")
            claims = judge_table(results)
        else:
            results.write_table(folder / f"{part}.csv", means=False)  # these errors have no finite mean
            _draw(results, folder)
            claims = judge_plot(results)
        write_csv(folder / f"{part}.claims.csv", Claim._fields, claims)
        lines += [f"  {verdict}: {claim} ({measured})" for claim, verdict, measured in claims]
        lines += [f"  {line}" for line in results.describe_failures()]

    run_sweeps(sweeps, folder, workers, outputs=outputs, resume=resume, overwrite=overwrite, write=write)
    return "\n".join([*lines, f"Wrote the plots and tables in {folder}"])


def _outputs(part: str) -> list[str]:
    endings = ("csv", "draws.csv", "claims.csv", *(() if part == "table2" else ("png", "pdf")))
    return [f"{part}.{ending}" for ending in endings]


def _draw(results: Results, folder: Path) -> None:
    sweep = results.sweep
    case = sweep.name.split("-")[1]
    styles: dict[str, Style] = {}
    varied = {sweep.parameter}
    for label, settings in sweep.curves.items():
        varied |= set(settings)
        dashes = _ARRAYS[case].get(int(settings.get("antennas") or 0), "-")
        styles[label] = {**SCHEME_STYLES[str(settings["scheme"])], "linestyle": dashes}
    symbols = {"sensors": "K", "antennas": "N", "sensor_antennas": "M = L"}
    fixed = [f"{symbols[name]} = {value}" for name, value in sweep.fixed.items() if name not in varied]
    columns = len(_DESIGNS) if sweep.parameter == "sensors" else None
    figure = sweep_figure(results, ", ".join([case.upper(), *fixed]), styles, columns)
    save_figure(figure, folder, sweep.name)
