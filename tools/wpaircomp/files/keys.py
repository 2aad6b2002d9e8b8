"""The key file that a bench's hosts share."""

import json
import os
from pathlib import Path

import zmq

from radio import sockets
from wpaircomp.errors import InputError
from wpaircomp.files.formats import refuse_later_version
from wpaircomp.files.text import read_text

FORMAT_VERSION = 1
_ROLES = ("listener", "caller")
_KEY_CHARACTERS = 40  # 32 bytes in ZeroMQ's Z85 encoding


def write_keys(path: Path) -> None:
    """A new file, which only its owner can read. On Windows it has the permissions of its folder."""
    content: dict[str, object] = {"format_version": FORMAT_VERSION}
    for role in _ROLES:
        public, secret = zmq.curve_keypair()
        content |= {f"{role}_public": public.decode(), f"{role}_secret": secret.decode()}
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(json.dumps(content, indent=2).encode() + b"\n")
    except OSError as error:
        raise InputError(f"cannot make {path}: {error.strerror}") from None


def read_keys(path: str) -> sockets.Keys:
    text = read_text(path, limit_bytes=4096)
    try:
        content = json.loads(text)
        version = content.pop("format_version")
        refuse_later_version(path, version, FORMAT_VERSION)
        if not isinstance(version, int | float):
            raise ValueError
        keys = sockets.Keys.model_validate(content)
        for role in _ROLES:
            public, secret = content[f"{role}_public"], content[f"{role}_secret"]
            if len(secret) != _KEY_CHARACTERS or zmq.curve_public(secret.encode()).decode() != public:
                raise ValueError
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, zmq.ZMQError):
        raise InputError(f"{path} is not a whole key file: make one with `wpaircomp keys`") from None
    return keys
