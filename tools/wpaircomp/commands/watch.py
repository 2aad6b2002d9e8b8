"""`wpaircomp watch`."""

import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

Watch = Annotated[bool, typer.Option("--watch", help="Show it live in the browser.")]
Port = Annotated[
    int | None,
    typer.Option(
        metavar="N", min=1, max=65535, help="Serve the live page here. Default: 8642, if it is free."
    ),
]


def watch(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a run, a Link or a charge.")],
    port: Port = None,
    terminal: Annotated[bool, typer.Option("--terminal", help="Show it here, and serve no page.")] = False,
) -> None:
    """Show a run in the browser while it goes, or as it ended. Stop watching with Ctrl-C."""
    from wpaircomp.commands.live_view import follow_in_terminal
    from wpaircomp.watch.beside import NO_BOKEH, has_bokeh
    from wpaircomp.watch.follower import LOOK_S, Follower

    follower = Follower(folder)
    if terminal or not has_bokeh():
        if not terminal:
            print(f"note: {NO_BOKEH}", file=sys.stderr)
        if port:
            print("warning: --port has no effect without the page", file=sys.stderr)
        with suppress(KeyboardInterrupt):
            follow_in_terminal(follower)
        return
    from wpaircomp.watch.server import PageServer

    server, said = PageServer(follower, port), ""
    with server.serving(), suppress(KeyboardInterrupt):
        print(f"Watch {follower.folder} at {server.address} and stop with Ctrl-C", flush=True)
        while True:
            view = follower.view()
            if (news := f"{view.verdict.text}. {view.message}" if view.ended else view.message) != said:
                print(said := news, flush=True)
            time.sleep(LOOK_S)
            follower.look()
