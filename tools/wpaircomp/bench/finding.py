"""The outcome of one of `wpaircomp doctor`'s checks."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    status: Literal["ok", "warn", "skip", "FAIL"]
    text: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.status:<5} {self.text}" + (f"\n      Remedy: {self.remedy}." if self.remedy else "")
