"""`wpaircomp charge`."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from wpaircomp.commands.options import flag
from wpaircomp.commands.run import Out, Transmit
from wpaircomp.commands.watch import Port, Watch
from wpaircomp.errors import InputError, RunError, WpaircompError
from wpaircomp.wording import cause_of, counted, interrupted_by, listed, with_unit

if TYPE_CHECKING:
    from wpaircomp.scenario.charging_bench import ChargingBench

BenchFile = Annotated[Path, typer.Argument(metavar="BENCH.toml", help="A bench with [[bench.rectennas]].")]
Backend = Annotated[str | None, flag("NAME", "pluto, or virtual-pluto to rehearse.")]
Seed = Annotated[int | None, flag("N", "Of the search, and of a rehearsal's room. Default: 0.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any scenario key, such as server.tones=4."),
]

REHEARSAL = "These radios and meters are virtual: nothing here was measured on hardware."
_LINE_EVERY_S = 5.0


def charge(
    scenario: BenchFile,
    duration: Annotated[
        str | None, flag("TIME", "Hold the schedule this long, such as 10min. Default: until Ctrl-C.")
    ] = None,
    readings: Annotated[
        int | None, flag("N", "For the search. Default: 6 for each antenna and for each rectenna.")
    ] = None,
    out: Out = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace readings that are in DIR.")] = False,
    backend: Backend = None,
    transmit: Transmit = False,
    seed: Seed = None,
    changes: Changes = None,
    watch: Watch = False,
    port: Port = None,
    json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Find beams from the rectennas' meters, compare the charging schemes, and hold the best schedule."""
    from optimizer.metered_charging import MAX_READINGS
    from radio.errors import RadioError
    from wpaircomp.charging.session import ChargeSession
    from wpaircomp.commands.live_view import print_json
    from wpaircomp.files.intervals import parse_duration
    from wpaircomp.files.writing import new_folder
    from wpaircomp.record.charge_folder import PLOT, READINGS
    from wpaircomp.watch.beside import watching

    duration_s = None if duration is None else parse_duration(duration)
    if readings is not None and not 1 <= readings <= MAX_READINGS:
        raise InputError(f"--readings must be from 1 to {MAX_READINGS}")
    plan = load_bench(scenario, backend, seed, changes, transmit)
    folder = out or new_folder(Path("runs"), time.strftime("%Y%m%d-%H%M%S-charge"))
    progress = _Progress([one.name for one in plan.rectennas])

    def say_compared() -> None:
        until = "until Ctrl-C" if duration is None else f"for {duration_s:g} s"
        print(
            f"{_comparison(session.summary)}\nHolding the schedule {until}.",
            file=sys.stderr if json else None,
            flush=True,
        )

    try:
        with watching(folder, watch, port):
            session = ChargeSession(plan, folder, overwrite, progress.show)
            session.run(transmit, duration_s, readings, say_compared)
    except (KeyboardInterrupt, RadioError, RunError) as error:
        cause = interrupted_by(str(error)) if isinstance(error, KeyboardInterrupt) else cause_of(error)
        kept = f"\nThe readings so far are in {folder / READINGS}" * progress.has_begun
        raise RunError(cause + kept) from None
    finally:
        _finish(folder, progress.has_begun, made=out is None)
    if json:
        print_json(session.summary, event="summary", folder=str(folder))
    else:
        print(_held(session.summary))
        print(f"The readings are in {folder / READINGS}, and their plot is {folder / PLOT}")


def load_bench(
    scenario: Path, backend: str | None, seed: int | None, changes: list[str] | None, transmit: bool
) -> "ChargingBench":
    """It prints the notes and the warnings."""
    from wpaircomp.charging.beam_bench import check_bench
    from wpaircomp.record.notice import worded
    from wpaircomp.scenario.charging_bench import prepare_charging
    from wpaircomp.scenario.loading import load_scenario

    plan = prepare_charging(load_scenario(scenario, {"backend": backend, "seed": seed}, changes or ()))
    check_bench(plan, transmit)
    for level in ("note", "warning"):
        for line in worded(plan.notes, level):
            print(f"{level}: {line}", file=sys.stderr)
    return plan


def _finish(folder: Path, has_readings: bool, made: bool) -> None:
    from wpaircomp.charging.plots import draw_charge

    if has_readings:
        try:
            draw_charge(folder)
        except WpaircompError as error:  # which must not hide why the charging ended
            print(f"warning: there is no plot, because {error}", file=sys.stderr)
    elif made:
        with suppress(OSError):
            folder.rmdir()


class _Progress:
    """A line at each new stage, and then every few seconds."""

    def __init__(self, names: list[str]) -> None:
        self._names, self._stage, self._due = names, "", 0.0

    @property
    def has_begun(self) -> bool:
        """Whether a reading has been stored."""
        return bool(self._stage)

    def show(self, time_s: float, stage: str, dc_w: Any) -> None:
        stage = stage.split()[0]
        if stage != "follow" and (stage != self._stage or time.monotonic() > self._due):
            self._stage, self._due = stage, time.monotonic() + _LINE_EVERY_S
            each = listed((f"{name} {_watts(w)}" for name, w in zip(self._names, dc_w, strict=True)), most=8)
            print(f"{time_s:7.1f} s  {stage:<7}  {each}", file=sys.stderr, flush=True)


def _watts(power_w: float) -> str:
    """A meter's noise may take a reading under zero."""
    return with_unit(max(power_w, 0.0), "W")


def _comparison(summary: dict[str, Any]) -> str:
    lines = [
        f"DC as the meters read it, with {counted(summary['tones'], 'tone')}. The radiated power is "
        f"calculated, and {summary['powers']}.",
        f"{'scheme':<8}{'weakest':>10}{'all':>10}{'radiated':>10}{'efficiency':>13}",
    ]
    for scheme, own in summary["schemes"].items():
        powers = "".join(f"{_watts(own[key]):>10}" for key in ("weakest_w", "total_w", "radiated_w"))
        lines.append(f"{scheme:<8}{powers}{100 * own['efficiency']:>11.3g} %")
    return "\n".join(lines)


def _held(summary: dict[str, Any]) -> str:
    lines = [REHEARSAL] * summary["simulated"]
    if held := summary.get("held"):
        lines += [
            f"Held the schedule `{summary['scheme']}` for {held['duration_s']:.0f} s: "
            f"{with_unit(max(held['dc_j'], 0.0), 'J')} of DC was read, "
            f"for {with_unit(held['radiated_j'], 'J')} radiated.",
            "Mean DC: " + listed((f"{name} {_watts(w)}" for name, w in held["dc_w"].items()), most=32),
        ]
    return "\n".join(lines + [f"warning: {text}" for text in summary["warnings"]])
