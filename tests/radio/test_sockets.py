import threading
from contextlib import closing

import pytest
import zmq

from radio import sockets
from radio.errors import SettingError

NEVER = threading.Event()


def make_keys():
    (a, b), (c, d) = ([key.decode() for key in zmq.curve_keypair()] for _ in range(2))
    return sockets.Keys(listener_public=a, listener_secret=b, caller_public=c, caller_secret=d)


def send(endpoint, keys, data):
    caller = sockets.connect(zmq.PUSH, endpoint, keys)
    sockets.send(caller, data)
    return closing(caller)


@pytest.mark.slow
def test_only_a_caller_with_the_benchs_key_is_heard():
    keys, other = make_keys(), make_keys()
    stranger = other.model_copy(update={"listener_public": keys.listener_public})
    with closing(sockets.Listener(zmq.PULL, keys=keys)) as listener:
        with send(listener.endpoint, None, b"no key"), send(listener.endpoint, stranger, b"own key"):
            assert sockets.receive(listener.socket, 0.5, NEVER) is None
            with send(listener.endpoint, keys, b"member"):
                assert sockets.receive(listener.socket, 20, NEVER) == [b"member"]
        assert sockets.receive(listener.socket, 0, NEVER) is None


def test_a_caller_that_was_refused_does_not_hang_when_it_sends_again():
    keys = make_keys()
    stranger = make_keys().model_copy(update={"listener_public": keys.listener_public})
    with (
        closing(sockets.Listener(zmq.PULL, keys=keys)) as listener,
        send(listener.endpoint, stranger, b"") as caller,
    ):
        for _ in range(5):
            assert sockets.receive(listener.socket, 0.05, NEVER) is None
            sockets.send(caller, b"again")


@pytest.mark.parametrize("endpoint", ["tcp://0.0.0.0:5000", "tcp://*:5000", "tcp://127.0.0.1.invalid:5000"])
def test_without_keys_nothing_beyond_loopback_passes_the_check(endpoint):
    with pytest.raises(SettingError, match="wpaircomp keys"):
        sockets.check_reach(endpoint, None)


@pytest.mark.slow
def test_an_oversized_message_is_dropped_and_the_next_caller_is_heard():
    with closing(sockets.Listener(zmq.PULL)) as listener:
        with send(listener.endpoint, None, bytes(sockets.MAX_MESSAGE_BYTES + 1)):
            assert sockets.receive(listener.socket, 0.5, NEVER) is None
        with send(listener.endpoint, None, b"small"):
            assert sockets.receive(listener.socket, 20, NEVER) == [b"small"]


def test_a_port_that_is_taken_is_named():
    with closing(sockets.Listener(zmq.PULL)) as listener, pytest.raises(SettingError, match="already in use"):
        sockets.Listener(zmq.PULL, listener.endpoint)
