"""`wpaircomp characterise`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from wpaircomp.bench.characterisation.measurements import Measurements
    from wpaircomp.bench.characterisation.twin import TwinFiles
    from wpaircomp.scenario.experiment import Experiment

_DURATION_S = 180.0  # users report a stall of USB every few minutes
_REHEARSAL_DURATION_S = 10.0  # virtual radios have no such stalls
_REHEARSAL = "These radios are virtual: nothing here was measured on hardware."


def characterise(
    scenario: Annotated[Path, typer.Argument(metavar="BENCH.toml", help="The bench.", show_default=False)],
    out: Annotated[
        Path,
        typer.Option(metavar="TWIN.toml", help="The scenario to write. Channels and plots go beside it."),
    ] = Path("twin.toml"),
    transmit: Annotated[bool, typer.Option("--transmit", help="Let real radios transmit.")] = False,
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS",
            help="Of the long stream. Default: 180, or 10 in a rehearsal.",
            show_default=False,
        ),
    ] = None,
    backend: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="pluto, or virtual-pluto to rehearse.", show_default=False),
    ] = None,
    profile: Annotated[
        str | None, typer.Option(metavar="NAME", help="The virtual radios' impairments.", show_default=False)
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that are there.")] = False,
) -> None:
    """Measure what the simulator only assumes, and write a scenario that simulates this bench."""
    from wpaircomp.bench.characterisation import measurements
    from wpaircomp.bench.characterisation.twin import TwinFiles
    from wpaircomp.errors import InputError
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
    _print_and_write(measured, experiment, scenario, files)
    print(f"\nWrote {out}, {files.channels} and {files.plots}. Simulate the bench with: wpaircomp run {out}")


def _print_and_write(
    measured: "Measurements", experiment: "Experiment", source: Path, files: "TwinFiles"
) -> None:
    """The table of figures comes first, so that a failure to write does not lose it."""
    from datetime import UTC, datetime

    from wpaircomp.bench.characterisation.figures import describe, figures_of
    from wpaircomp.bench.characterisation.twin import write_twin
    from wpaircomp.bench.radios import power_label
    from wpaircomp.commands.characterise_plot import draw_bench
    from wpaircomp.files.writing import replacing

    virtual = experiment.simulated or measured.virtual
    figures = figures_of(measured, experiment.settings)
    powers = power_label(experiment.scenario)
    origin = f"Measured on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC; powers are {powers}."
    lines = describe(figures, _REHEARSAL if virtual else origin)
    print("\n".join(lines), flush=True)
    write_twin(files, experiment, measured, figures, [f"A simulation of the bench in {source.name}.", *lines])
    picture = draw_bench(
        measured, experiment.settings, "virtual radios, not hardware" if virtual else "measured"
    )
    with replacing(files.plots) as stream:
        stream.write(picture)
