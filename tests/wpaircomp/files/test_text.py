import os

import pytest

from wpaircomp.errors import InputError
from wpaircomp.files.text import read_text

TEXT = 'name = "München °C"\nrate = 1.5\n'


@pytest.fixture
def read(tmp_path):
    def read(content, limit_bytes=1000):
        path = tmp_path / "scenario.toml"
        path.write_bytes(content)
        return read_text(path, limit_bytes=limit_bytes)

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_in_any_form_gives_the_same_text_silently(read, caplog, encoding, ending):
    assert read(TEXT.replace("\n", ending).encode(encoding)) == TEXT
    assert not caplog.records


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", TEXT),
        ("cp1252", "time,PM µg/m³,Größe\n"),
        ("cp1251", "время;Москва;Температура °C\n"),
        ("cp932", "時刻,東京の気温,大阪の気温です\n"),
    ],
)
def test_a_code_page_is_decoded_and_named(read, caplog, encoding, text):
    assert read(text.encode(encoding)) == text
    assert f"read as {encoding}" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Zürich\nGenève\n".encode() + b"Z\xfcrich\n", "line 3: the file is UTF-8, but is damaged"),
        ("a\nb\n".encode("utf-16") + b"c", "line 3: the file is UTF-16, but is damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"x" * 1001, r"too large \(1001 bytes\); the limit is 1000 bytes"),
    ],
)
def test_bad_content_is_refused(read, content, message):
    with pytest.raises(InputError, match=f"scenario.toml.*{message}"):
        read(content)


def test_what_is_not_a_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_text(tmp_path / "absent", limit_bytes=10)
    with pytest.raises(InputError, match="this is a folder"):
        read_text(tmp_path, limit_bytes=10)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_instead_of_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe or a device"):
        read_text(tmp_path / "pipe", limit_bytes=10)
