"""`wpaircomp characterise`."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.commands.options import flag
from wpaircomp.errors import InputError

_DURATION_S = 180.0  # users report a stall of USB every few minutes
_REHEARSAL_DURATION_S = 10.0  # virtual radios have no such stalls
_REHEARSAL = "These radios are virtual: nothing here was measured on hardware."


def characterise(
    scenario: Annotated[Path, typer.Argument(metavar="BENCH.toml", help="The bench.")],
    out: Annotated[Path, flag("TWIN.toml", "The scenario to write. Channels and plots go beside it.")] = Path(
        "twin.toml"
    ),
    transmit: Annotated[bool, typer.Option("--transmit", help="Let real radios transmit.")] = False,
    duration: Annotated[
        float | None, flag("SECONDS", "Of the long stream. Default: 180, or 10 in a rehearsal.")
    ] = None,
    backend: Annotated[str | None, flag("NAME", "pluto, or virtual-pluto to rehearse.")] = None,
    profile: Annotated[str | None, flag("NAME", "The virtual radios' impairments.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that are there.")] = False,
) -> None:
    """Measure what the simulator only assumes, and write a scenario that simulates this bench."""
    from wpaircomp.bench.characterisation import measurements
    from wpaircomp.bench.characterisation.figures import describe, figures_of, latency_advice
    from wpaircomp.bench.characterisation.twin import TwinFiles, write_twin
    from wpaircomp.bench.radios import power_label
    from wpaircomp.commands.characterise_plot import draw_bench
    from wpaircomp.scenario.experiment import prepare
    from wpaircomp.scenario.loading import load_scenario

    experiment = prepare(load_scenario(scenario, {"backend": backend, "profile": profile}))
    if profile and not experiment.simulated:
        raise InputError("--profile is only for a rehearsal: add --backend virtual-pluto, or leave it out")
    if duration is None:
        duration = _REHEARSAL_DURATION_S if experiment.simulated else _DURATION_S
    measurements.check_bench(experiment, transmit, duration)
    files = TwinFiles(out)
    files.check([scenario, experiment.scenario.channel.file, *experiment.scenario.data.files], overwrite)
    measured = measurements.characterise(
        experiment, transmit, duration, lambda text: print(text, file=sys.stderr, flush=True)
    )

    virtual = experiment.simulated or measured.virtual
    figures = figures_of(measured, experiment.settings)
    powers = power_label(experiment.scenario)
    origin = f"Measured on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC; powers are {powers}."
    lines = describe(figures, _REHEARSAL if virtual else origin)
    if advice := latency_advice(measured, figures, experiment.settings):
        lines += ["", f"In the bench file, {advice}."]
    print("\n".join(lines), flush=True)  # first, so that a failure to write does not lose the figures
    heading = [f"A simulation of the bench in {scenario.name}.", *lines]
    write_twin(files, experiment, measured, figures, heading)
    draw_bench(files.plots, measured, experiment.settings, virtual)
    print(f"\nWrote {out}, {files.channels} and {files.plots}. Simulate the bench with: wpaircomp run {out}")
