"""`wpaircomp server`, `sensor`, `medium` and `keys`: a run whose nodes are on several hosts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wpaircomp.commands.run import Json, Out, Overwrite, Transmit
from wpaircomp.commands.watch import Port, Watch

if TYPE_CHECKING:
    from wpaircomp.scenario.experiment import Experiment

ScenarioFile = Annotated[
    Path, typer.Argument(metavar="SCENARIO.toml", help="The same on every host, with a [network] section.")
]


def _prepare(scenario: Path) -> "Experiment":
    from wpaircomp.scenario.experiment import prepare
    from wpaircomp.scenario.loading import load_scenario

    return prepare(load_scenario(scenario, {}))


def server(
    scenario: ScenarioFile,
    out: Out = None,
    overwrite: Overwrite = False,
    transmit: Transmit = False,
    watch: Watch = False,
    port: Port = None,
    json: Json = False,
) -> None:
    """Run the server alone, and write the results."""
    from wpaircomp.commands.terminal_run import run_in_terminal
    from wpaircomp.testbed.network import Network

    experiment = _prepare(scenario)
    experiment.check_link_budget()
    start = Network(experiment, transmit).server_starter()
    run_in_terminal(experiment, out, overwrite, start, json, watch=watch, port=port)


def sensor(
    scenario: ScenarioFile,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME...", help="Default: all of them.")
    ] = None,
    transmit: Transmit = False,
) -> None:
    """Run some of the sensors. One that is started again rejoins.

    With data.live in the scenario, the one sensor that is named reads a line of standard input each round.
    """
    from wpaircomp.testbed.network import Network

    Network(_prepare(scenario), transmit).run_sensors(names or [])


def medium(scenario: ScenarioFile) -> None:
    """Run the simulated medium alone."""
    from wpaircomp.testbed.network import Network

    Network(_prepare(scenario)).run_medium()


def keys(file: Annotated[Path, typer.Argument(metavar="FILE", help="It must not exist yet.")]) -> None:
    """Make the keys that nodes on different hosts need."""
    from wpaircomp.files.keys import write_keys

    write_keys(file)
    print(f'Copy {file} to every host, keep it secret, and name it under [network]: keys = "{file.name}"')
