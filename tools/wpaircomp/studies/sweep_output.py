"""What `wpaircomp sweep` leaves behind: two tables, a plot and a summary."""

from pathlib import Path

from wpaircomp.errors import RunError
from wpaircomp.studies.sweep_results import Results
from wpaircomp.wording import counted

OUTPUTS = ("sweep.csv", "sweep.png", "sweep.pdf", "draws.csv")


def write_outputs(results: Results, title: str, folder: Path) -> None:
    """Raises `RunError`, after writing the tables, if there is nothing to plot."""
    results.write_table(folder / "sweep.csv")
    results.write_draws(folder / "draws.csv")
    if results.failed().all():
        raise RunError(
            f"every trial failed, as {folder / 'draws.csv'} shows. {results.describe_failures()[0]}"
        )

    from wpaircomp.studies.sweep_plots import save_figure, sweep_figure

    save_figure(sweep_figure(results, title), folder, "sweep")


def summarise(results: Results, folder: Path) -> str:
    """A table of medians for each panel, drawn or not."""
    sweep = results.sweep
    lines = [f"The figures are from {results.origin()}."] if results.origins else []
    for metric, panel in results.panels.items():
        heading = f"{panel.title}: median {panel.axis_label} of {counted(sweep.draws, 'draw')}"
        if panel.reference in results.metrics:
            heading += f", with the {panel.reference_label} in brackets"
        lines += [heading, *results.describe(metric)]
    return "\n".join([*lines, *results.describe_failures(), f"Wrote {', '.join(OUTPUTS)} in {folder}"])
