"""`wpaircomp doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from wpaircomp.commands.options import flag


def doctor(
    scenario: Annotated[
        Path | None, typer.Argument(metavar="BENCH.toml", help="Without it, only the libraries.")
    ] = None,
    transmit: Annotated[
        bool, typer.Option("--transmit", help="Send tones, to check the clocks and the links too.")
    ] = False,
    backend: Annotated[str | None, flag("NAME", "pluto or virtual-pluto.")] = None,
    seconds: Annotated[float | None, flag("S", "How long to watch the streams. Default: 10.")] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Any scenario key, such as radio.sample_rate_hz=6e5."
        ),
    ] = None,
) -> None:
    """Check the libraries, radios, clocks, links and meters, and this host's speed, with remedies."""
    from wpaircomp.bench.doctor import run_checks
    from wpaircomp.charging.checks import check_meters
    from wpaircomp.errors import InputError, RunError
    from wpaircomp.scenario.experiment import prepare
    from wpaircomp.scenario.loading import load_scenario
    from wpaircomp.testbed.host_speed import check_host

    if changes and scenario is None:
        raise InputError("--set changes a bench file, so name one")
    bench = None if scenario is None else load_scenario(scenario, {"backend": backend}, changes or ())
    failures = 0
    for finding in run_checks(bench, transmit, seconds):
        print(finding, flush=True)
        failures += finding.status == "FAIL"
    if bench and bench.bench.rectennas:
        for finding in check_meters(bench, transmit, may_open_radios=not failures):
            print(finding, flush=True)
            failures += finding.status == "FAIL"
    if failures:
        raise RunError(f"{failures} of the checks failed")
    if bench and not bench.bench.is_for_power_alone:
        for finding in check_host(prepare(bench)):
            print(finding, flush=True)
