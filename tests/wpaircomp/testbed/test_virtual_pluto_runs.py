"""Whole runs through pyadi-iio."""

import signal
import subprocess
import sys

import numpy as np
import pytest

import wpaircomp
from wpaircomp.bench.template import write_template

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("libiio")]


@pytest.mark.parametrize(
    "flags",
    [{"sensor_antennas": 2, "streams": 2}, {"profile": "free-running", "sensors": 2, "antennas": 2}],
    ids=["two antennas", "free-running"],
)
def test_virtual_plutos_are_within_a_decibel_of_the_loopback(flags):
    plain, virtual = (
        wpaircomp.run(rounds=5, backend=name, **flags) for name in ("loopback", "virtual-pluto")
    )
    assert virtual.summary["failed_rounds"] == plain.summary["failed_rounds"] == 0
    assert virtual.summary["nmse_db"] == pytest.approx(plain.summary["nmse_db"], abs=1)


def test_the_file_from_init_rehearses_and_a_seed_fixes_the_result(tmp_path):
    write_template(tmp_path / "bench.toml", 1, 1, overwrite=False)
    first, second = (
        wpaircomp.run(tmp_path / "bench.toml", backend="virtual-pluto", rounds=2) for _ in range(2)
    )
    assert first.summary["nmse_db"] < -25
    np.testing.assert_array_equal(first.values, second.values)


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_the_command_leaves_every_radio_silent(make_air, tmp_path, ending):
    """SIGKILL reaches only the launcher. Its children notice, and close their radios."""
    air = make_air(profile="shared-clock", paced=True, hosted=("server", "sensor"))
    (tmp_path / "bench.toml").write_text(
        'rounds = 100000\n[radio]\nbackend = "pluto"\n[link]\nmax_stream_offset_s = 0.05\n'
        "round_interval_s = 0.001\n"
        "[impairments]\nhost_latency_s = 0.2\n[bench]\nradio_timeout_s = 100.0\n"
        f'server = [{{uri = "{air.plutos["server"].uri}"}}]\n'
        f'sensors = [{{uri = "{air.plutos["sensor"].uri}"}}]\n'
    )
    command = [sys.executable, "-m", "wpaircomp", "run", "bench.toml", "--transmit"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as child:
        try:
            while air.radiated_dbm() < -30 and air.loudest_dbm() < -30:
                assert child.poll() is None, child.stderr.read()
            child.send_signal(getattr(signal, ending))
            _, errors = child.communicate(
                timeout=120
            )  # which also waits for the children to let go of the pipe
        finally:
            child.kill()
    assert max(air.radiated_dbm(name) for name in air.plutos) < -200, errors
