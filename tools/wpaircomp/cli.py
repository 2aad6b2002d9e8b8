"""The `wpaircomp` command: its subcommands, and how errors become exit statuses."""

import io
import re
import signal
import sys
from types import FrameType
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from wpaircomp.commands.calibrate import calibrate
from wpaircomp.commands.characterise import characterise
from wpaircomp.commands.charge import charge
from wpaircomp.commands.doctor import doctor
from wpaircomp.commands.export import export
from wpaircomp.commands.init import init
from wpaircomp.commands.inspect import inspect
from wpaircomp.commands.measure_rectifier import measure_rectifier
from wpaircomp.commands.nodes import keys, medium, sensor, server
from wpaircomp.commands.replay import replay
from wpaircomp.commands.report import report
from wpaircomp.commands.reproduce import reproduce
from wpaircomp.commands.run import TakesSeveralTables, run
from wpaircomp.commands.solve import solve
from wpaircomp.commands.sweep import sweep
from wpaircomp.commands.watch import watch
from wpaircomp.errors import WpaircompError
from wpaircomp.packages import check_packages
from wpaircomp.wording import cause_of, log_to_terminal


class _TakesNegativeValues(TyperCommand):
    """An argument such as -10:10:5 would otherwise be taken for a flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.ignore_unknown_options = any(re.match(r"-([\d.]|inf)", word) for word in args)
        return super().parse_args(ctx, args)


_PARSERS: dict[str, type[TyperCommand]] = {"sweep": _TakesNegativeValues, "run": TakesSeveralTables}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    run,
    watch,
    inspect,
    report,
    replay,
    export,
    solve,
    sweep,
    reproduce,
    init,
    doctor,
    calibrate,
    characterise,
    charge,
    measure_rectifier,
    server,
    sensor,
    medium,
    keys,
):
    app.command(cls=_PARSERS.get(command.__name__))(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"wpaircomp {version('wpaircomp')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Wirelessly powered over-the-air computation."""


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt(signal.Signals(number).name)


def _exit_status(error: Exception) -> int | None:
    """The status for an error whose message is enough, or None for a fault in this program."""
    if isinstance(error, WpaircompError):
        return error.exit_status
    from optimizer import OptimizerError, ProblemError
    from radio.errors import RadioError

    if isinstance(error, ProblemError):
        return 2
    return 1 if isinstance(error, OptimizerError | RadioError | OSError | MemoryError) else None


def main() -> None:
    """Exit with 0 when done, 2 on bad input and 1 on any other failure."""
    log_to_terminal()
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        check_packages()
        from radio.devices.pluto.safety import on_stop_signals

        on_stop_signals(_interrupt)
        app(prog_name="wpaircomp")
    except (SystemExit, KeyboardInterrupt) as leaving:
        if isinstance(leaving, SystemExit) and leaving.code != 130:  # typer's status for a KeyboardInterrupt
            raise
        print("error: interrupted", file=sys.stderr)
        sys.exit(1)
    except Exception as error:
        status = _exit_status(error)
        if status is None:
            raise
        print(f"error: {cause_of(error)}", file=sys.stderr)
        sys.exit(status)
