"""Opening a user's file, and the one place where its bytes become text."""

import codecs
import logging
import re
import stat
from contextlib import suppress
from pathlib import Path

from wpaircomp.errors import InputError

_log = logging.getLogger(__name__)

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]
_SAMPLE_BYTES = 65536


def describe_size(size_bytes: int) -> str:
    """A size for a message."""
    return f"{size_bytes / 2**20:.4g} MiB" if size_bytes >= 2**20 else f"{size_bytes} bytes"


def read_bytes(path: str | Path, *, limit_bytes: int, count: int | None = None) -> bytes:
    """The first `count` bytes (all by default) of a regular file no larger than `limit_bytes`."""
    path = Path(path)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a folder; name a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a pipe or a device; save its content to a file first")
        if status.st_size > limit_bytes:
            raise InputError(
                f"{path}: the file is too large ({describe_size(status.st_size)}); "
                f"the limit is {describe_size(limit_bytes)}"
            )
        with path.open("rb") as stream:
            return stream.read(status.st_size if count is None else count)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def read_text(path: str | Path, *, limit_bytes: int) -> str:
    """The text of a file, without a byte-order mark and with every line ending in a bare newline.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is taken for a Windows code page, which a file
    does not name, so the choice is logged. It can only affect letters outside ASCII.
    """
    raw = read_bytes(path, limit_bytes=limit_bytes)
    encoding = _marked_encoding(raw)
    if encoding is None and b"\0" in raw.rstrip(b"\0"):
        raise InputError(f"{path}: this is not a text file")
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding or "utf-8", "replace").count("\n") + 1
        if encoding is not None or _mostly_utf8(raw):
            raise InputError(
                f"{path}, line {line}: the file is {(encoding or 'utf-8').upper()}, but is damaged or in "
                "another encoding here; save it again as UTF-8"
            ) from None
        encoding = _code_page(raw)
        if encoding is None:
            raise InputError(f"{path}, line {line}: the encoding is unknown; save it as UTF-8") from None
        _log.warning("%s, line %d: not UTF-8, so read as %s; check accented names", path, line, encoding)
        text = raw.decode(encoding)
    # Joined files carry marks in the middle; DOS tools end on Ctrl-Z, and a logger that lost power on NULs.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of unmarked UTF-16."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:_SAMPLE_BYTES]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _mostly_utf8(raw: bytes) -> bool:
    text = raw.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd")


def _looks_cyrillic(sample: bytes) -> bool:
    """Whether cp1251 gives words in a sensible letter case, which two-byte scripts hardly ever do."""
    runs = re.findall(r"[^\x00-\x7f\xb0\xb5\u2116]+", sample.decode("cp1251", "replace"))
    return all(re.fullmatch(r"[\u0400-\u042f]*[\u0430-\u045f]*", run) for run in runs) and not all(
        run.isupper() for run in runs
    )


def _code_page(raw: bytes) -> str | None:
    """The most plausible Windows code page that decodes all of `raw`."""
    from charset_normalizer import from_bytes

    # Detection is statistical, and digits would drown the few words that carry the evidence.
    fields = (match.group() for match in re.finditer(rb"[^\r\n\t,;]+", raw))
    words = dict.fromkeys(field for field in fields if not field.isascii())
    sample = b" ".join(list(words)[:500])
    candidates = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    # Western text has lone accents and unit signs among ASCII letters; other scripts come in runs.
    western = re.search(rb"[\x80-\xff]{3}", sample) is None
    likely = ["cp1252"] if western else ["cp1251"] if _looks_cyrillic(sample) else []
    for encoding in (*likely, *candidates, "cp1252"):
        with suppress(UnicodeDecodeError):
            raw.decode(encoding)
            return encoding
    return None
