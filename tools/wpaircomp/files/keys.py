"""The key file that a bench's hosts share."""

import json
import os
from pathlib import Path

import zmq
from pydantic import ValidationError

from radio import sockets
from wpaircomp.errors import InputError
from wpaircomp.files.formats import refuse_later_version
from wpaircomp.files.text import read_text

FORMAT_VERSION = 1
_KEY_CHARACTERS = 40  # 32 bytes in ZeroMQ's Z85 encoding


def write_keys(path: Path) -> None:
    """A new file, which only its owner can read. On Windows it has the permissions of its folder."""
    pairs = {role: zmq.curve_keypair() for role in ("listener", "caller")}
    content: dict[str, object] = {"format_version": FORMAT_VERSION}
    for role, (public, secret) in pairs.items():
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
        for public, secret in (
            (keys.listener_public, keys.listener_secret),
            (keys.caller_public, keys.caller_secret),
        ):
            if len(secret) != _KEY_CHARACTERS or zmq.curve_public(secret.encode()).decode() != public:
                raise ValueError
    except InputError:
        raise
    except (ValueError, ValidationError, KeyError, TypeError, AttributeError, zmq.ZMQError):
        raise InputError(f"{path} is not a whole key file: make one with `wpaircomp keys`") from None
    return keys
