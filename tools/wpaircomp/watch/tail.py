"""Reading the new lines of a file that grows."""

import io
from pathlib import Path


class Tail:
    """The file is open only within `lines`, since Windows cannot replace one that is open."""

    def __init__(self, path: Path, most_bytes: int, skips: bool = False) -> None:
        """One that `skips` goes to the end when it is more than `most_bytes` behind. Another catches up."""
        self.path = path
        self.is_behind = False
        self._most_bytes, self._skips = most_bytes, skips
        self._position = 0

    def lines(self) -> list[bytes]:
        """Only whole ones."""
        with self.path.open("rb") as file:
            size = file.seek(0, io.SEEK_END)
            start = max(self._position, size - self._most_bytes) if self._skips else self._position
            file.seek(start)
            if start > self._position:
                start += len(file.readline(self._most_bytes))
            content = file.read(self._most_bytes)
        self.is_behind = start + len(content) < size
        whole = content.rfind(b"\n") + 1
        self._position = start + (whole or len(content) * self.is_behind)  # past a line that is too long
        return content[:whole].splitlines()
