"""Federated learning by twenty clients: `python -m benchmarks.link_federated [training] [agreement] [size]`.

It trains the model of examples/federated_pytorch.py, in the room of examples/clients.toml.
"""

import os
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

import wpaircomp
from benchmarks.console import Parts, chosen, launch, print_row, print_table
from benchmarks.link_cases import ROOT, example
from radio.units import ratio_to_db
from wpaircomp.report.plot_style import BLACK, COLOURS, add_legend, new_figure, report_style

SCENARIO = ROOT / "examples" / "clients.toml"
WAYS: dict[str, dict[str, Any]] = {
    "One pass": {"passes": 1},
    "Up to three passes": {"passes": 3},
    "Groups of four": {"passes": 1, "group_size": 4},
}
_TRAINED = ("0.weight", "3.weight")  # the matrices, whose errors BatchNorm's statistics would otherwise hide


class Training:
    """Each step's accuracy, the air time since the set-up, and the error of the matrices' change."""

    def __init__(self, script: dict[str, Any], steps: int, **options: Any) -> None:
        self.accuracies: list[float] = []
        self.air_times_s: list[float] = []
        errors: list[float] = []

        def average(changes: list[Any], chosen: np.ndarray) -> Any:
            values, exact = script["over_the_air"](link)(changes, chosen), script["exactly"](changes, chosen)
            pairs = [(np.nan_to_num(values[name]), exact[name].numpy()) for name in _TRAINED]
            errors.append(sum(np.sum((a - b) ** 2) for a, b in pairs) / sum(np.sum(b**2) for _, b in pairs))
            return values

        began = os.times()
        with wpaircomp.Link(SCENARIO, **options) as link:
            for accuracy in script["train"](average, steps):
                summary = link.summary
                self.accuracies.append(accuracy)
                self.air_times_s.append(summary["air_time_s"] - summary["set_up_s"])
        *processors_s, self.clock_s = np.subtract(os.times(), began)
        self.processor_s, self.error_db = sum(processors_s), ratio_to_db(float(np.mean(errors)))
        self.payloads, self.failed = summary["payloads"] / steps, summary["failed_rounds"]


def training(steps: int, plot: Path) -> None:
    script = example("federated_pytorch.py")
    runs = {name: Training(script, steps, backend="model", **options) for name, options in WAYS.items()}
    exact = list(script["train"](script["exactly"], steps))
    print_table(["", "Accuracy", "Error, dB", "Payloads a step", "Air time a step, s", "Failed rounds"])
    for name, run in runs.items():
        cost = f"{run.payloads:.1f}", f"{run.air_times_s[-1] / steps:.2f}"
        print_row(name, f"{run.accuracies[-1]:.1%}", f"{run.error_db:.1f}", *cost, run.failed)
    print_row("Exact averaging", f"{exact[-1]:.1%}", *[""] * 4)
    with report_style():
        figure, (ax,) = new_figure(3.6)
        for (name, run), colour in zip(runs.items(), COLOURS, strict=False):
            ax.plot(run.air_times_s, 100 * np.array(run.accuracies), color=colour, label=name)
        label = "Exact, at one pass's times"
        ax.plot(runs["One pass"].air_times_s, 100 * np.array(exact), ":", color=BLACK, label=label)
        ax.set(
            xlabel="Air time after the set-up (s)", ylabel="Test accuracy (%)", ylim=(60, 100), xlim=(0, None)
        )
        ax.set_title("Twelve of twenty clients in each step, on the model back end")
        add_legend(figure, 4)
        figure.savefig(plot, dpi=110)


def agreement(steps: int) -> None:
    """The clients' own training is left out of the times."""
    script = example("federated_pytorch.py")
    Training(script, 1, backend="model", passes=1)  # so that neither is timed with this process's imports
    began = time.perf_counter()
    list(script["train"](script["exactly"], steps))
    clients_s = time.perf_counter() - began

    names = ["", "Loopback, dB", "Model, dB", "Loopback's accuracy", "Model's", "Model, s"]
    print_table([*names, "Times faster on the clock", "In processor time"])
    for name, options in WAYS.items():
        runs = [Training(script, steps, backend=one, **options) for one in ("loopback", "model")]
        errors = (f"{run.error_db:.1f}" for run in runs)
        accuracies = (f"{run.accuracies[-1]:.1%}" for run in runs)
        slow_s, fast_s = (np.array([run.clock_s, run.processor_s]) - clients_s for run in runs)
        ratios = (f"{ratio:.1f}" for ratio in slow_s / fast_s)
        print_row(name, *errors, *accuracies, f"{fast_s[0]:.1f}", *ratios)


def size() -> None:
    """One pass, with every client and unequal weights. Tracing memory is slow, so it has its own call."""
    print_table(["Parameters", "Payloads", "Seconds", "Peak memory beside the array, MB"])
    for parameters in (250_000, 1_000_000):
        changes = np.random.default_rng(0).standard_normal((20, parameters), np.float32)
        with wpaircomp.Link(SCENARIO, backend="model", passes=1) as link:
            link.compute(changes[:, :10], weights=np.arange(1, 21))
            began = time.perf_counter()
            result = link.compute(changes, weights=np.arange(1, 21))
            clock_s = time.perf_counter() - began
            tracemalloc.start()
            link.compute(changes, weights=np.arange(1, 21))
            peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        print_row(f"{parameters:,}", result.payloads, f"{clock_s:.1f}", f"{peak_mb:.0f}")


def main(parts: Parts = None, plot: Path = Path("federated.png")) -> None:
    work = {"training": lambda: training(25, plot), "agreement": lambda: agreement(4), "size": size}
    for name in chosen(parts, work):
        work[name]()
        print(flush=True)


if __name__ == "__main__":
    launch(main)
