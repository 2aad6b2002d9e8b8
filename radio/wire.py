"""Typed, versioned JSON messages with arrays in them."""

import binascii
import logging
from collections.abc import Mapping
from functools import lru_cache
from typing import Annotated, Any, Generic, Literal, Self, TypeVar, cast

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PlainValidator,
    SerializationInfo,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
)

from radio.errors import MessageError

_DTYPES = {"f": "<f8", "c": "<c16", "i": "<i8", "F": "<c8"}

log = logging.getLogger(__name__)


def _load_array(value: Any, info: ValidationInfo) -> np.ndarray:
    """The context is what follows the JSON of a packed message."""
    if isinstance(value, np.ndarray):
        return value
    try:
        if value["dtype"] not in _DTYPES.values():
            raise ValueError(f"arrays of type {value['dtype']!r} are not allowed")
        if "span" in value:
            start, end = value["span"]
            data = cast(memoryview, info.context)[start:end]
        else:
            data = memoryview(binascii.a2b_base64(value["data"]))
        return np.frombuffer(data, value["dtype"]).reshape(value["shape"])
    except (KeyError, TypeError) as error:
        raise ValueError("an array needs dtype, shape and data") from error


def _dump_array(array: np.ndarray, info: SerializationInfo) -> dict[str, Any]:
    """The context, if there is one, collects the arrays' bytes."""
    dtype = _DTYPES["F" if array.dtype == np.complex64 else array.dtype.kind]
    data, appendix = np.ascontiguousarray(array, dtype).data, info.context
    if appendix is None:
        return {
            "dtype": dtype,
            "shape": array.shape,
            "data": binascii.b2a_base64(data, newline=False).decode(),
        }
    start = len(appendix)
    appendix += data
    return {"dtype": dtype, "shape": array.shape, "span": (start, len(appendix))}


Array = Annotated[np.ndarray, PlainValidator(_load_array), PlainSerializer(_dump_array)]


def _finite(array: np.ndarray) -> np.ndarray:
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise ValueError("an array holds NaN or infinity")
    return array


Finite = Annotated[Array, AfterValidator(_finite)]


class Record(BaseModel):
    """An immutable value that can be part of a message."""

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="constants")

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Without the cached properties, which pydantic would keep although the fields have changed."""
        copy = super().model_copy(update=update, deep=deep)
        for name in vars(self).keys() - type(self).model_fields.keys():
            del vars(copy)[name]
        return copy


class Message(Record):
    """Subclasses add a literal `kind`, which tells them apart on the wire."""

    version: Literal[1] = 1

    def encode(self) -> bytes:
        """As one line of JSON."""
        return self.__pydantic_serializer__.to_json(self)

    def pack(self) -> bytes:
        """The JSON, a zero byte and the arrays' bare bytes, which for long arrays is far quicker."""
        appendix = bytearray()
        text = self.__pydantic_serializer__.to_json(self, context=appendix)
        return b"".join([text, b" " * (~len(text) % 8), b"\0", appendix])  # so that the arrays are aligned


M = TypeVar("M", bound=Message)


class Decoder(Generic[M]):
    """Reads any one of a union of message classes."""

    def __init__(self, union: Any) -> None:
        self._adapter: TypeAdapter[M] = TypeAdapter(union)
        self._decode_short = lru_cache(maxsize=1024)(self._decode)

    def decode(self, data: bytes) -> M:
        """The headers of a stream's blocks are nearly all alike, so short messages are remembered."""
        return self._decode_short(data) if len(data) < 200 else self._decode(data)

    def _decode(self, data: bytes) -> M:
        try:
            if (end := data.find(0)) < 0:
                return self._adapter.validate_json(data)
            return self._adapter.validate_json(data[:end], context=memoryview(data)[end + 1 :])
        except ValidationError as error:
            first = error.errors()[0]
            if first["loc"][-1:] == ("version",):
                raise MessageError(
                    f"message version {first['input']!r} is not 1: run the same release on every node"
                ) from None
            raise MessageError(f"malformed message: {first['msg']} at {first['loc']}") from None

    def decode_or_drop(self, data: bytes) -> M | None:
        try:
            return self.decode(data)
        except MessageError as error:
            log.warning("dropped a message: %s", error)
            return None
