"""The solver in a process of its own, so that it shares no interpreter with the server's streams."""

import threading
from contextlib import closing

import zmq

import optimizer
from radio import sockets
from radio.aircomp.design_solver import Alignment, Designed, DesignRequest, Solver, Standing
from radio.errors import DeadlineError
from radio.wire import Array, Decoder, Message, Record

_IDLE_S = 1.0


class _Design(Record):
    """The parts of an `optimizer.Design` that the link uses."""

    aggregator: Array
    precoders: Array
    energy_beams: Array
    powers_w: Array
    energy_combiners: Array
    mse: float


class _Standing(Record):
    sensors: list[int]
    design: _Design
    alignments: dict[int, Alignment]
    energy_grid: Array | None
    weights: tuple[float, ...] | None


class _Reply(Message):
    standing: _Standing | None
    left_out: dict[int, str]


_REQUESTS, _REPLIES = Decoder[DesignRequest](DesignRequest), Decoder[_Reply](_Reply)


def serve_designs(solver: Solver, listener: sockets.Listener, stop: threading.Event) -> None:
    """Answer on a ROUTER socket until `stop` is set, which raises `Stopped`."""
    while True:
        frames = sockets.receive(listener.socket, _IDLE_S, stop)
        if frames and (request := _REQUESTS.decode_or_drop(frames[1])):
            standing, left_out = solver(request)
            reply = _Reply.model_validate({"standing": standing, "left_out": left_out}, from_attributes=True)
            sockets.send(listener.socket, frames[0], reply.pack())


def ask_for_design(
    endpoint: str, timeout_s: float, stop: threading.Event, request: DesignRequest
) -> Designed:
    """Each call has a socket of its own, since each comes on a new thread, which may outlive the server."""
    with closing(sockets.connect(zmq.DEALER, endpoint)) as socket:
        sockets.send(socket, request.pack())
        frames = sockets.receive(socket, timeout_s, stop)
    if frames is None:
        raise DeadlineError(
            f"it waited {timeout_s:g} s for the solver; if it needs longer, raise link.timeout_s"
        )
    reply = _REPLIES.decode(frames[0])
    if (sent := reply.standing) is None:
        return None, reply.left_out
    design = optimizer.Design(**vars(sent.design))
    return Standing(sent.sensors, design, sent.alignments, sent.energy_grid, sent.weights), reply.left_out
