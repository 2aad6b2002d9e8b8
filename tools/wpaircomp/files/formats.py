"""What the formats that wpaircomp defines have in common: strict tables, and a version."""

from os import PathLike
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict

from wpaircomp.errors import InputError


def _nameable(text: str) -> str:
    if "\0" in text:
        raise ValueError("no file can have that name")
    return text


File = str | PathLike[str]
FileName = Annotated[str, AfterValidator(_nameable)]


class Section(BaseModel):
    """A table of a user's file. Nothing in it is guessed at: unknown keys and wrong types are refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


def refuse_later_version(path: str | Path, found: object, known: int) -> None:
    """Anything but a later version is left to the reader, which can say more of what is wrong."""
    if isinstance(found, int | float) and found > known:
        version = str(found).removesuffix(".0")  # MATLAB's numbers are doubles
        raise InputError(f"{path} has format version {version}, from a later release; upgrade wpaircomp")
