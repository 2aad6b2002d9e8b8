"""An exception that has no message is still shown with a cause."""

import threading
from contextlib import closing

import pytest
import zmq

from radio import sockets
from wpaircomp import cli
from wpaircomp.testbed.hosting.host import EVENTS, Host, OwnCode


@pytest.mark.parametrize(
    ("error", "shown"),
    [
        (MemoryError(), "there is not enough memory"),
        (TimeoutError(), "TimeoutError()"),
        (OSError("so"), "so"),
    ],
)
def test_the_command_names_the_cause(monkeypatch, capsys, error, shown):
    def fail(prog_name):
        raise error

    monkeypatch.setattr(cli, "app", fail)
    monkeypatch.setattr(cli, "log_to_terminal", lambda: None)
    monkeypatch.setattr("radio.devices.pluto.safety.on_stop_signals", lambda handler: None)
    with pytest.raises(SystemExit, match="1"):
        cli.main()
    assert capsys.readouterr().err == f"error: {shown}\n"


def test_a_node_that_runs_out_of_memory_says_so():
    stop = threading.Event()
    with (
        closing(sockets.Listener(zmq.ROUTER)) as listener,
        closing(Host(listener.endpoint, stop, OwnCode())) as host,
    ):
        with host.reporting("the medium"):
            raise MemoryError
        failure = EVENTS.decode(sockets.receive(listener.socket, 30, stop)[1])
    assert failure.cause == "the medium stopped: there is not enough memory"
