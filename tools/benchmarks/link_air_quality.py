"""The hourly means of the Beijing stations over the default link, and the README's picture of them."""

import argparse
import tempfile
from pathlib import Path

import wpaircomp
from wpaircomp.report.digest import read_digest
from wpaircomp.report.drawing import add_legend, new_figure, report_style
from wpaircomp.report.value_plots import plot_values

UNITS = {"PM2.5": "µg/m³", "TEMP": "°C"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help=f"a long table with the columns {' and '.join(UNITS)}")
    parser.add_argument("--out", type=Path, default=Path("air-quality.png"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        wpaircomp.run(data=arguments.table, out=folder)
        run = read_digest(Path(folder))
    quantities = {quantity.name: quantity for quantity in run.quantities}
    for name, quantity in quantities.items():
        low, high = quantity.range
        print(f"{name}: rms error {100 * quantity.rms_error / (high - low):.3f} % of its range")

    with report_style():
        figure, axes = new_figure(2.9, columns=len(UNITS))
        for ax, (name, unit) in zip(axes, UNITS.items(), strict=True):
            plot_values(ax, [time[:10] for time in run.times], quantities[name])
            ax.set(title=f"{name}, rms error {quantities[name].rms_error:.2g} {unit}", ylabel=unit)
        title = f"Hourly means of {len(run.sensors)} Beijing stations, added in the air (simulated radios)"
        figure.suptitle(title, weight="bold")
        add_legend(figure)
        figure.savefig(arguments.out, dpi=160)


if __name__ == "__main__":
    main()
