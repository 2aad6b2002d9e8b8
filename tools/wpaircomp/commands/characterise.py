"""`wpaircomp characterise`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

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
    from datetime import UTC, datetime

    from wpaircomp.bench.characterising import measuring
    from wpaircomp.bench.characterising.figures import describe, figures_of
    from wpaircomp.bench.characterising.twin import TwinFiles, write_twin
    from wpaircomp.bench.radios import power_label
    from wpaircomp.errors import InputError
    from wpaircomp.files.writing import replacing
    from wpaircomp.scenario.experiment import prepare
    from wpaircomp.scenario.loading import load_scenario
    from wpaircomp.studies.bench_plots import draw_bench

    experiment = prepare(load_scenario(scenario, {"backend": backend, "profile": profile}))
    bench, settings, virtual = experiment.scenario, experiment.settings, experiment.simulated
    if profile and not virtual:
        raise InputError("--profile is only for a rehearsal: add --backend virtual-pluto, or leave it out")
    duration_s = duration if duration is not None else 10.0 if virtual else 180.0
    measuring.check_bench(experiment, transmit, duration_s)
    files = TwinFiles(out)
    files.check([scenario, bench.channel.file, *bench.data.files], overwrite)

    found = measuring.characterise(
        experiment, transmit, duration_s, lambda text: print(text, file=sys.stderr, flush=True)
    )
    virtual |= found.virtual
    figures = figures_of(found, settings)
    measured = f"Measured on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC; powers are {power_label(bench)}."
    lines = describe(figures, _REHEARSAL if virtual else measured)
    print("\n".join(lines), flush=True)
    write_twin(files, experiment, found, figures, [f"A simulation of the bench in {scenario.name}.", *lines])
    picture = draw_bench(found, settings, "virtual radios, not hardware" if virtual else "measured")
    with replacing(files.plots) as stream:
        stream.write(picture)
    print(f"\nWrote {out}, {files.channels} and {files.plots}. Simulate the bench with: wpaircomp run {out}")
