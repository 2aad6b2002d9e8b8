"""Functions of the Beijing stations' hourly readings over the default link, and the README's picture."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import wpaircomp
from wpaircomp.report.nan_math import rms
from wpaircomp.report.plot_style import add_legend, new_figure, report_style
from wpaircomp.report.run_data import RunData, read_run_data
from wpaircomp.report.value_plots import plot_values

UNITS = {"PM2.5": "µg/m³", "TEMP": "°C"}
FUNCTIONS = ("mean", "max", "median", "std")


def print_errors(function: str, run: RunData) -> None:
    measured_db, estimated_db = (run.errors_db[key] for key in ("nmse_db", "estimated_nmse_db"))
    print(f"{function}: the sums erred by {measured_db:.1f} dB, and the server said {estimated_db:.1f} dB")
    for quantity in run.quantities:
        low, high = quantity.range
        actual, stated = 100 * np.array([quantity.rms_error, rms(quantity.standard_errors)]) / (high - low)
        lost = np.sum(np.isnan(quantity.computed) & ~np.isnan(quantity.exact))
        print(f"  {quantity.name}: rms error {actual:.3f} % of its range, {stated:.3f} % stated; {lost} lost")


def draw(run: RunData, path: Path) -> None:
    quantities = {quantity.name: quantity for quantity in run.quantities}
    with report_style():
        figure, axes = new_figure(2.9, columns=len(UNITS))
        for ax, (name, unit) in zip(axes, UNITS.items(), strict=True):
            plot_values(ax, [time[:10] for time in run.times], quantities[name])
            ax.set(title=f"{name}, rms error {quantities[name].rms_error:.2g} {unit}", ylabel=unit)
        title = f"Hourly means of {len(run.sensors)} Beijing stations, added in the air (simulated radios)"
        figure.suptitle(title, weight="bold")
        add_legend(figure)
        figure.savefig(path, dpi=160)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help=f"a long table with the columns {' and '.join(UNITS)}")
    parser.add_argument("--functions", nargs="+", default=FUNCTIONS, metavar="NAME")
    parser.add_argument("--profile", help="of impairments; stock-pluto has a bench's timing")
    parser.add_argument("--readings-per-round", type=int, metavar="N")
    parser.add_argument("--out", type=Path, default=Path("air-quality.png"), help="the picture of the means")
    arguments = parser.parse_args()
    for function in arguments.functions:
        with tempfile.TemporaryDirectory() as folder:
            wpaircomp.run(
                data=arguments.table,
                function=function,
                profile=arguments.profile,
                readings_per_round=arguments.readings_per_round,
                out=folder,
            )
            run = read_run_data(Path(folder))
        print_errors(function, run)
        if function == "mean":
            draw(run, arguments.out)


if __name__ == "__main__":
    main()
