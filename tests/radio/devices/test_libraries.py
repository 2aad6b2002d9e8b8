"""A host without libiio, or with one that cannot be used."""

import errno
import os
import runpy
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest

from radio.devices.pluto import library
from radio.errors import SettingError


@pytest.fixture
def command(tmp_path):
    """Runs `wpaircomp` where no process can find the C library, which is how the binding then fails."""
    (tmp_path / "sitecustomize.py").write_text(
        "import ctypes.util\n"
        "find = ctypes.util.find_library\n"
        "ctypes.util.find_library = lambda name: None if 'iio' in name else find(name)\n"
    )
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    return lambda *arguments: subprocess.run(
        [sys.executable, "-m", "wpaircomp", *arguments],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=200,
    )


@pytest.fixture
def deaf():
    """Two addresses that are this test's own, and at which nothing listens."""
    with socket.socket() as first, socket.socket() as second:
        for peer in (first, second):
            peer.bind(("127.0.0.1", 0))
        yield [f"ip:127.0.0.1:{peer.getsockname()[1]}" for peer in (first, second)]


@pytest.mark.slow
def test_without_libiio_the_rest_works_and_the_back_ends_say_what_to_install(command, deaf, tmp_path):
    assert command("init").returncode == 0
    radios = [
        f'[[bench.{node}]]\nuri = "{uri}"\n' for node, uri in zip(("server", "sensors"), deaf, strict=True)
    ]
    (tmp_path / "bench.toml").write_text("".join(radios))
    assert command("run", "--rounds", "1", "--sensors", "1", "--antennas", "1").returncode == 0
    for arguments, status in (
        (("run", "--backend", "virtual-pluto"), 2),
        (("run", "bench.toml", "--backend", "pluto", "--transmit"), 2),
        (("doctor", "bench.toml"), 1),
    ):
        result = command(*arguments)
        assert result.returncode == status
        assert "apt-get install libiio0" in result.stdout + result.stderr
        assert "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("platform", "name"), [("linux", "Debian"), ("win32", "Windows"), ("darwin", "macOS")]
)
def test_the_advice_fits_the_system(monkeypatch, platform, name):
    monkeypatch.setattr(sys, "platform", platform)
    monkeypatch.setitem(sys.modules, "iio", None)
    with pytest.raises(SettingError, match=f"on {name}.*pylibiio") as refusal:
        runpy.run_path(library.__file__)["load"]()
    assert ("apt-get" in str(refusal.value)) == (platform == "linux")


def test_a_radios_error_numbers_are_understood_on_macos(monkeypatch):
    """The radio's are from Linux's errno.h, and the host's from that of macOS."""
    monkeypatch.setattr(errno, "EOPNOTSUPP", 102)
    monkeypatch.setattr(errno, "ETIMEDOUT", 60)
    error_number = runpy.run_path(library.__file__)["error_number"]
    assert [error_number(OSError(number, "")) for number in (95, 110, 60, 22)] == [102, 60, 60, 22]


def test_libiio_1_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", SimpleNamespace(version=(1, 0, "tag")))
    with pytest.raises(SettingError, match=r"libiio 1\.0 is not supported.*pylibiio>=0\.25,<1"):
        library.load()


def test_a_binding_that_wants_another_major_version_is_explained(monkeypatch, tmp_path):
    (tmp_path / "iio.py").write_text("raise FileNotFoundError('the C library is not 1.x')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "iio", raising=False)
    with pytest.raises(SettingError, match=r"not 1\.x.*pylibiio>=0\.25,<1"):
        library.load()
