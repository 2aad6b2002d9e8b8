"""`wpaircomp run`."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from wpaircomp.commands.inspect import Column, Every, Missing, QuantityColumn, SensorColumn, TimeColumn
from wpaircomp.commands.options import flag
from wpaircomp.commands.watch import Port, Watch
from wpaircomp.errors import InputError

Out = Annotated[Path | None, flag("DIR", "The folder to write. Default: a new one under runs/.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a run that is in DIR.")]
Json = Annotated[bool, typer.Option("--json", help="Print a line of JSON for each round, then the summary.")]
Transmit = Annotated[bool, typer.Option("--transmit", help="Allow real radios to transmit.")]


class TakesSeveralTables(TyperCommand):
    """A shell turns --data *.csv into one flag and many names. Those of the first one's type are tables."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words: list[str] = []
        for word in args:
            follows_table = words[-2:-1] == ["--data"] and not word.startswith("-")
            suffix = Path(word).suffix.lower()
            if (
                follows_table
                and suffix
                and suffix in (".csv", ".tsv", ".xlsx", Path(words[-1]).suffix.lower())
            ):
                words.append("--data")
            words.append(word)
        return super().parse_args(ctx, words)


def run(
    scenario: Annotated[
        Path | None, typer.Argument(metavar="SCENARIO.toml", help="Flags override it.")
    ] = None,
    data: Annotated[
        list[Path] | None, flag("FILE", "A table of readings, or several. Without it they are generated.")
    ] = None,
    every: Every = None,
    time_column: TimeColumn = None,
    sensor_column: SensorColumn = None,
    quantity_column: QuantityColumn = None,
    column: Column = None,
    missing: Missing = None,
    function: Annotated[
        str | None,
        flag(
            "NAME",
            "mean (default), sum, weighted-sum, geometric-mean, polynomial, norm, variance, std, min, max, "
            "median, vote or sign.",
        ),
    ] = None,
    readings_per_round: Annotated[
        str | None, flag("N|max", "Rows of a table that share a round: faster, and less accurate.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Any scenario key, such as server.power_dbm=-25."),
    ] = None,
    out: Out = None,
    overwrite: Overwrite = False,
    seed: Annotated[int | None, flag("N", "The same seed gives the same run. Default: 0.")] = None,
    rounds: Annotated[int | None, flag("N", "Default: the whole table, or 20.")] = None,
    duration: Annotated[str | None, flag("TIME", "Stop after this much air time, such as 10min.")] = None,
    sensors: Annotated[int | None, flag("K", "Default: 4, unless a file sets it.")] = None,
    antennas: Annotated[int | None, flag("N", "At the server. Default: 4.")] = None,
    sensor_antennas: Annotated[int | None, flag("M", "At each sensor. Default: 1.")] = None,
    streams: Annotated[int | None, flag("L", "Spatial streams, at most min(N, M). Default: 1.")] = None,
    scheme: Annotated[
        str | None, flag("NAME", "A scheme of the optimizer's, or FILE.py:FUNCTION. Default: joint.")
    ] = None,
    profile: Annotated[
        str | None, flag("NAME", "ideal, shared-clock (default), free-running, stock-pluto or free-pluto.")
    ] = None,
    packing: Annotated[str | None, flag("iq|real", "Two readings a symbol (default), or one.")] = None,
    passes: Annotated[
        int | None, flag("P", "The most payloads for one sum; each corrects those before it. Default: 1.")
    ] = None,
    group_size: Annotated[
        int | None, flag("G", "Sensors take turns in groups of at most this many. Default: all at once.")
    ] = None,
    channels: Annotated[
        Path | None, flag("FILE", "Amplitude path gains: a run, a file, or FILE:VARIABLE:AXES. Sets K, N, M.")
    ] = None,
    backend: Annotated[
        str | None, flag("NAME", "loopback (default), virtual-pluto, pluto, or model (symbols alone).")
    ] = None,
    transmit: Transmit = False,
    paced: Annotated[
        bool | None, typer.Option("--paced", help="Let simulated time follow the wall clock.")
    ] = None,
    budget: Annotated[
        bool, typer.Option("--budget", help="Find how much of the error each imperfection causes.")
    ] = False,
    record: Annotated[
        bool | None, typer.Option("--record", help="Keep the server's samples, as SigMF.")
    ] = None,
    tap: Annotated[
        list[str] | None, flag("NODE=PORT", "Publish a node's received samples for GNU Radio.")
    ] = None,
    store_values: Annotated[
        bool | None,
        typer.Option("--store-values/--no-store-values", help="Without, keep only each round's scores."),
    ] = None,
    fail_above_db: Annotated[
        float | None, flag("X", "Exit with 1 if the error over all sensors is above X dB, or unknown.")
    ] = None,
    report: Annotated[bool, typer.Option("--report", help="Write the report when the run is over.")] = False,
    watch: Watch = False,
    port: Port = None,
    json: Json = False,
) -> None:
    """Power the sensors, and compute a function of their readings over the air."""
    arguments = dict(locals(), taps=[_tap(text) for text in tap] if tap else None)
    if readings_per_round and readings_per_round.isdecimal():
        arguments["readings_per_round"] = int(readings_per_round)
    if fail_above_db is not None and not math.isfinite(fail_above_db):
        raise InputError(f"--fail-above-db is {fail_above_db}; give a level in dB, such as -20")
    from wpaircomp.commands.terminal_run import check_error, run_in_terminal
    from wpaircomp.scenario.experiment import prepare
    from wpaircomp.scenario.loading import FLAGS, load_scenario
    from wpaircomp.scenario.schemes import split_scheme
    from wpaircomp.testbed.host_speed import at_this_hosts_pace
    from wpaircomp.testbed.testbed import local_start

    arguments["scheme"], own_scheme = split_scheme(scheme)
    loaded = load_scenario(scenario, {name: arguments[name] for name in FLAGS}, changes or ())
    experiment = prepare(loaded, own_scheme=own_scheme)
    experiment.check_link_budget()
    start = local_start(experiment, transmit)
    experiment = at_this_hosts_pace(experiment)
    summary = run_in_terminal(experiment, out, overwrite, start, json, budget, report, watch, port)
    if fail_above_db is not None:
        check_error(summary, fail_above_db)


def _tap(text: str) -> dict[str, Any]:
    node, _, port = text.rpartition("=")
    if not node or not port.isdecimal():
        raise InputError(f"--tap is {text!r}; give NODE=PORT, such as server=5555")
    return {"node": node, "port": int(port)}
