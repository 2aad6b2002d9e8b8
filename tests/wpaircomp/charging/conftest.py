import sys

import numpy as np
import pytest
import tomli_w

from wpaircomp import cli

CURVE_DBM = np.arange(-30.0, 11.0)


def true_curve_w(input_dbm):
    """An invented rectifier: its efficiency rises from 2 % at -30 dBm to about 60 %."""
    return 1e-3 * 10 ** (input_dbm / 10) * 0.62 / (1 + 10 ** (-(input_dbm + 12) / 12))


@pytest.fixture
def curve_w():
    return true_curve_w


@pytest.fixture
def bench():
    """A rehearsal with short waits, so that a reading costs little air."""

    def make(*rectennas, radios=(2,), **changes):
        quick = {"settle_s": 0.008, "time_constant_s": 0.001, "reading_s": 0.02, "load_ohm": 1e4}
        scenario = {
            "radio": {"backend": "virtual-pluto", "sample_rate_hz": 600e3},
            "server": {"power_dbm": 20, "coupling_db": -50},
            "sensors": {"distance_m": [2, 4]},
            "link": {"max_stream_offset_s": 0.004},
            "impairments": {"host_latency_s": 0.02},
            "harvester": {
                "model": "table",
                "input_dbm": CURVE_DBM.tolist(),
                "output_w": true_curve_w(CURVE_DBM).tolist(),
            },
            "bench": {
                "server": [
                    {"channels": n, "amplifier_gain_db": 30, "amplifier_p1db_dbm": 40} for n in radios
                ],
                "rectennas": [
                    {key: value for key, value in (quick | own).items() if value is not None}
                    for own in rectennas
                ],
            },
        }
        for section, keys in changes.items():
            merge = isinstance(keys, dict) and section != "harvester"
            scenario[section] = scenario.get(section, {}) | keys if merge else keys
        return scenario

    return make


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `wpaircomp WORD bench.toml FLAGS` in this process, and gives its status and what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "log_to_terminal", lambda: None)
    monkeypatch.setattr("radio.devices.pluto.safety.on_stop_signals", lambda handler: None)

    def run(word, scenario, *flags):
        (tmp_path / "bench.toml").write_text(tomli_w.dumps(scenario))
        monkeypatch.setattr(sys, "argv", ["wpaircomp", word, "bench.toml", *flags])
        with pytest.raises(SystemExit) as leaving:
            cli.main()
        printed = capsys.readouterr()
        return leaving.value.code, printed.out + printed.err

    return run
