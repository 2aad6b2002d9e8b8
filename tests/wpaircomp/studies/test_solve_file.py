import subprocess
import sys

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from optimizer import ProblemError
from wpaircomp.errors import InputError, RunError


@pytest.fixture
def channels(tmp_path):
    rng = np.random.default_rng(3)
    uplink, downlink = rng.normal(size=(2, 4, 3, 2)) + 1j * rng.normal(size=(2, 4, 3, 2))
    arrays = {"uplink": uplink, "downlink": downlink, "efficiency": [0.2, 0.4, 0.6, 0.8], "power_w": 2.0}
    np.savez(tmp_path / "c.npz", **arrays, noise_w=0.1)
    savemat(tmp_path / "c.mat", {**arrays, "noise_w": 0.1})
    return arrays


def load(path):
    with np.load(path) as stored:
        return dict(stored)


def by_the_stated_conventions(design, channels, noise_w=0.1):
    """The error, and each sensor's transmit and received power, from the formulas in the file's own text."""
    aggregator, precoders = design["aggregator"], design["precoders"]
    misfit = aggregator.conj().T @ channels["uplink"] @ precoders - np.eye(aggregator.shape[1])
    mse = np.sum(abs(misfit) ** 2) + noise_w * np.sum(abs(aggregator) ** 2)
    seen = np.einsum(
        "km,knm,rn->kr",
        design["energy_combiners"].conj(),
        channels["downlink"].conj(),
        design["energy_beams"],
    )
    return mse, np.sum(abs(precoders) ** 2, axis=(1, 2)), abs(seen) ** 2 @ design["powers_w"].ravel()


@pytest.mark.parametrize(("suffix", "reader"), [("npz", load), ("mat", loadmat)])
def test_the_file_means_what_it_says(command, channels, suffix, reader):
    output = command(f"solve c.{suffix} --scheme joint --streams 2 --out out/design.{suffix}")
    design = reader(f"out/design.{suffix}")
    mse, sent, received = by_the_stated_conventions(design, channels)
    assert design["mse"].item() == pytest.approx(mse)
    assert max(sent / received / channels["efficiency"]) == pytest.approx(1, abs=1e-6)
    assert design["powers_w"].sum() == pytest.approx(2)
    assert f"{mse:.6g}" in output


def test_flags_override_the_file(command, tmp_path):
    """With one sensor the error is noise / (efficiency P |g|² |h|²)."""
    np.savez(tmp_path / "one.npz", uplink=[[3, 4j]], power_w=7, noise_w=2)
    command("solve one.npz --power-w 4 --efficiency 0.5 --out d.npz")
    assert load("d.npz")["mse"] == pytest.approx(2 / (0.5 * 4 * 25 * 25))


def test_the_bench_options_bind(command, channels):
    command("solve c.npz --out free.npz")
    command(
        "solve c.npz --antenna-power-w 0.3 --peak-power-w 1,1,1,0.001 --circuit-power-w 0.02 --out bench.npz"
    )
    design = load("bench.npz")
    _, sent, received = by_the_stated_conventions(design, channels)
    assert max(design["powers_w"] @ abs(design["energy_beams"]) ** 2) <= 0.3 + 1e-6
    assert sent[3] <= 0.001 * (1 + 1e-6) < by_the_stated_conventions(load("free.npz"), channels)[1][3]
    assert all(sent + 0.02 <= received * channels["efficiency"] + 1e-6)


def test_precoding_and_estimation_error_reach_the_solver(command, channels):
    for name, flags in {"a": "--precoding mmse", "b": "", "d": "--estimation-variance 0.1"}.items():
        command(f"solve c.npz --noise-w 5 {flags} --out {name}.npz")
    assert load("a.npz")["mse"] < load("b.npz")["mse"] < load("d.npz")["mse"]


def test_scheduling_says_who_was_left_out(command, channels, tmp_path):
    channels["uplink"][1] *= 1e-3
    np.savez(tmp_path / "faded.npz", **channels, noise_w=0.1)
    output = command("solve faded.npz --target-mse 0.5 --out d.npz")
    design = load("d.npz")
    assert design["selected"].tolist() == [True, False, True, True]
    served = {name: channels[name][design["selected"]] for name in ("uplink", "downlink")}
    assert by_the_stated_conventions(design, served)[0] == pytest.approx(design["mse"])
    assert "Serving 3 of 4" in output and "sensor 1 left out" in output
    half = design["mse"] / 2
    assert "Serving 3 of 4" in command(f"solve faded.npz --target-mse {half} --normalise")
    assert "Serving 3 of 4" not in command(f"solve faded.npz --target-mse {half}")
    with pytest.raises(RunError, match="no sensor meets"):
        command("solve faded.npz --target-mse 1e-12 --out none.npz")
    assert not (tmp_path / "none.npz").exists()


def test_a_batch_and_one_draw_of_it(command, tmp_path):
    gains = np.array([1.0, 2.0, 3.0])
    np.savez(tmp_path / "batch.npz", uplink=gains.reshape(3, 1, 1, 1))
    assert "median 0.0625" in command("solve batch.npz --out all.npz")
    np.testing.assert_allclose(load("all.npz")["mse"], gains**-4)
    command("solve batch.npz --draw 2 --out one.npz")
    assert load("one.npz")["mse"] == pytest.approx(3.0**-4)
    with pytest.raises(InputError, match="pick one with --draw"):
        command("solve batch.npz --target-mse 1")
    with pytest.raises(InputError, match="from 0 to 2"):
        command("solve batch.npz --draw 3")


def test_a_warm_start_must_fit(command, channels):
    command("solve c.npz --out first.mat")
    command("solve c.npz --warm-start first.mat --out second.npz")
    assert load("second.npz")["mse"] <= loadmat("first.mat")["mse"].item() * (1 + 1e-9)
    with pytest.raises(InputError, match=r"first\.mat: this design does not fit"):
        command("solve c.npz --streams 2 --warm-start first.mat")


def test_nothing_is_overwritten_unasked(command, channels, tmp_path):
    (tmp_path / "d.npz").write_text("precious")
    with pytest.raises(InputError, match="add --overwrite"):
        command("solve c.npz --out d.npz")
    assert (tmp_path / "d.npz").read_text() == "precious"
    with pytest.raises(InputError, match="this is the channel file"):
        command("solve c.npz --out c.npz --overwrite")
    command("solve c.npz --out d.npz --overwrite")
    assert load("d.npz")["format_version"] == 1


@pytest.mark.parametrize(
    ("flags", "error", "message"),
    [
        ("--scheme joimt", InputError, "did you mean joint"),
        ("--out d.csv", InputError, "must end in .npz or .mat"),
        ("--out c.npz/d.npz", InputError, "a file is in the way"),
        ("--efficiency half", InputError, "--efficiency takes a number"),
        ("--normalise", InputError, "give a target too"),
        ("--draw 0", InputError, "holds one set of channels"),
        ("--streams 3", ProblemError, "streams"),
        ("--scheme max-snr --precoding mmse", ProblemError, "precoding"),
    ],
)
def test_bad_flags(command, channels, flags, error, message):
    with pytest.raises(error, match=message):
        command(f"solve c.npz {flags}")


def test_the_command_modules_import_nothing_slow():
    code = (
        "import sys, wpaircomp.commands.solve, wpaircomp.commands.sweep, wpaircomp.commands.reproduce;"
        "print(*{'numpy', 'pydantic', 'optimizer', 'matplotlib'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, timeout=60)
    assert result.stdout.strip() == b""
