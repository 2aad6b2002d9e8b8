"""`wpaircomp measure-rectifier`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wpaircomp.commands.charge import Backend, BenchFile, Changes, Seed, load_bench
from wpaircomp.commands.options import flag
from wpaircomp.commands.run import Transmit
from wpaircomp.errors import InputError, RunError
from wpaircomp.wording import cause_of, check_choice, counted, interrupted_by, with_unit

if TYPE_CHECKING:
    from wpaircomp.scenario.charging_bench import ChargingBench


def measure_rectifier(
    scenario: BenchFile,
    out: Annotated[Path, flag("TABLE.csv", "The table to write. Its plot goes beside it.")] = Path(
        "rectifier.csv"
    ),
    loss_db: Annotated[
        float | None, flag("DB", "From the antenna port to the rectifier's input. Real radios need it.")
    ] = None,
    tones: Annotated[str, flag("N,N,...", "The numbers of tones.")] = "1,2,4,8",
    from_dbm: Annotated[float, flag("DBM", "The lowest level at the rectifier's input.")] = -30.0,
    to_dbm: Annotated[float | None, flag("DBM", "The highest. Default: what server.power_dbm gives.")] = None,
    step_db: Annotated[float, flag("DB", "Between two levels.")] = 1.0,
    rectenna: Annotated[str | None, flag("NAME", "Which to measure, if the bench has several.")] = None,
    antenna: Annotated[int, flag("N", "Of the server, which sends alone.")] = 1,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that are there.")] = False,
    backend: Backend = None,
    transmit: Transmit = False,
    seed: Seed = None,
    changes: Changes = None,
) -> None:
    """Step through input powers and tones, and write a rectifier's table for harvester.file."""
    from radio.errors import RadioError
    from wpaircomp.charging import rectifier_steps
    from wpaircomp.charging.beam_bench import open_beam_bench
    from wpaircomp.charging.plots import draw_rectifier
    from wpaircomp.files.writing import make_folder, refuse_existing
    from wpaircomp.scenario.charging_bench import on_a_cable

    steps = rectifier_steps.Steps(antenna - 1, _tones(tones), from_dbm, to_dbm, step_db, loss_db)
    plan = _with_one(load_bench(scenario, backend, seed, changes, transmit), rectenna)
    rectifier_steps.check_steps(plan, steps)
    if out.suffix.lower() != ".csv":
        raise InputError(f"{out}: the name must end in .csv")
    if any(out.resolve() == Path(name).resolve() for name in plan.scenario.harvester.files):
        raise InputError(f"{out} is the bench's own harvester.file: choose another --out")
    plot = out.with_suffix(".png")
    for path in (out, plot):
        refuse_existing(path, overwrite)
    make_folder(out.parent)
    if plan.experiment.simulated and loss_db is not None:
        plan = on_a_cable(plan, plan.rectennas[0], steps.antenna, loss_db)

    table = rectifier_steps.RectifierTable(plan.rectennas[0].name)
    try:
        with open_beam_bench(plan, transmit, {}) as bench:
            for point in rectifier_steps.measure_rectifier(bench, steps, table):
                if table.has_dc:
                    table.write(out)
                step = f"{counted(point.tones, 'tone'):>8}  {point.input_dbm:6.4g} dBm"
                print(f"{step}  {with_unit(point.output_w, 'W')}", file=sys.stderr, flush=True)
    except (KeyboardInterrupt, RadioError, RunError) as error:
        cause = interrupted_by(str(error)) if isinstance(error, KeyboardInterrupt) else cause_of(error)
        kept = f"\nThe steps so far are in {out}" * table.has_dc
        raise RunError(cause + kept) from None
    finally:
        if table.has_dc:
            draw_rectifier(table, plot)
    print("\n".join(table.heading))
    print(f'Wrote {out} and {plot}. Use it in a scenario with: [harvester] file = "{out.name}"')


def _tones(text: str) -> list[int]:
    from radio.power.tones import MAX_TONES

    words = text.replace(",", " ").split()
    if not words or not all(
        word.isdecimal() and len(word) < 9 and 1 <= int(word) <= MAX_TONES for word in words
    ):
        raise InputError(f"--tones is {text!r}; give numbers from 1 to {MAX_TONES}, such as 1,4,16")
    return sorted(set(map(int, words)))


def _with_one(plan: "ChargingBench", name: str | None) -> "ChargingBench":
    names = [one.name for one in plan.rectennas]
    if name is None and names[1:]:
        raise InputError(
            f"the bench has {len(names)} rectennas: name one with --rectenna, such as {names[0]}"
        )
    check_choice("rectenna", name or names[0], names)
    return replace(plan, rectennas=[plan.rectennas[names.index(name or names[0])]])
