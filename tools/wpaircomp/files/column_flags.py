"""What the user says of a table's columns, and the flags with which to say it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from wpaircomp.errors import InputError
from wpaircomp.files.cells import name_of, quoted
from wpaircomp.wording import option


@dataclass(frozen=True)
class ColumnChoices:
    """What the user has said of a table. Whatever is left unsaid is decided from the file."""

    layout: Literal["long", "wide"] | None = None
    time_column: str | None = None
    sensor_column: str | None = None
    quantity_column: str | None = None
    columns: Sequence[str] | None = None


@dataclass(frozen=True)
class ColumnFlags:
    """From a flag's value to columns and back, for the header `names` that stands at `where`."""

    where: str
    names: list[str]

    def find(self, flag: str, wanted: str | None) -> list[int]:
        """The column of that name in any letter case, or those of several names joined by +."""
        if wanted is None:
            return []
        for spelt in (name_of, lambda name: name_of(name).casefold()):
            if found := [i for i, name in enumerate(self.names) if spelt(name) == spelt(wanted)]:
                if len(found) > 1:
                    raise InputError(f"{self.where}: {len(found)} columns are named {quoted(wanted)}")
                return found
        if "+" in wanted and flag != "--column":
            return [index for part in wanted.split("+") for index in self.find(flag, part)]
        known = ", ".join(map(quoted, self.names[:20]))
        raise InputError(
            f"{self.where}: {option(flag)} names no column in {quoted(wanted)}; there are {known}"
        )

    def flag(self, flag: str, *indices: int) -> str:
        return option(flag, "+".join(self.names[index] for index in indices))

    def ambiguity(self, question: str, answers: Iterable[str]) -> InputError:
        return InputError(f"{self.where}: {question}; say which with {', or with '.join(answers)}")
