"""What `wpaircomp sweep` leaves behind: two tables, a plot and a summary."""

from pathlib import Path

from wpaircomp.errors import RunError
from wpaircomp.studies.sweep import Statistic
from wpaircomp.studies.sweep_results import Results
from wpaircomp.wording import counted

OUTPUTS = ("sweep.csv", "sweep.png", "sweep.pdf", "draws.csv")


def write_outputs(results: Results, title: str, folder: Path, statistic: Statistic) -> None:
    """Raises `RunError`, after writing the tables, if there is nothing to plot."""
    results.write_table(folder / "sweep.csv")
    results.write_draws(folder / "draws.csv")
    if results.failed().all():
        raise RunError(
            f"every trial failed, as {folder / 'draws.csv'} shows. {results.describe_failures()[0]}"
        )

    from wpaircomp.studies.sweep_plots import save_figure, sweep_figure

    save_figure(sweep_figure(results, title, statistic=statistic), folder, "sweep")


def summarise(results: Results, folder: Path, statistic: Statistic) -> str:
    """A table for each panel, drawn or not."""
    sweep = results.sweep
    lines = [f"The figures are from {results.origin()}."] if results.origins else []
    for metric, panel in results.panels.items():
        heading = f"{panel.title}: {statistic} {panel.axis_label} of {counted(sweep.draws, 'draw')}"
        if statistic == "mean" and sweep.draws > 1:
            heading += " [95 % confidence interval]"
        if panel.reference in results.metrics:
            heading += f", with the {panel.reference_label} in {'round ' * (statistic == 'mean')}brackets"
        lines += [heading, *results.describe(metric, statistic)]
    lines += results.describe_failures()
    if statistic == "mean" and results.failures:
        lines.append("A failed trial makes the mean error at its point infinite. The median still ranks it.")
    return "\n".join([*lines, f"Wrote {', '.join(OUTPUTS)} in {folder}"])


def dominance_warning(results: Results, statistic: Statistic) -> str:
    """Empty if no draw dominates a mean. It is short if the means are only in the table."""
    if not (curves := results.describe_dominance()):
        return ""
    if statistic == "median":
        return "note: one deep fade dominates some of the means in sweep.csv; --statistic mean says which"
    advice = (
        "warning: where one deep fade dominates, neither the mean nor its interval can be trusted. The true "
        "mean may be infinite, as with channel inversion in Rayleigh fading. Use the median, or more draws."
    )
    return "\n  ".join([advice, *curves])
