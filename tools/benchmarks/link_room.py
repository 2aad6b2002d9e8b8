"""The link with its own crystals, and with echoes: `python -m benchmarks.link_room`."""

import contextlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import wpaircomp
from benchmarks.console import Parts, chosen, launch
from benchmarks.link_cases import BENCH, two_at_a_time
from radio.phy import beacon, ofdm
from radio.sim.profiles import PROFILES
from radio.units import thermal_noise_w

LATENCIES_MS = (10, 20, 60, 100)
SENSORS = 4


def errors_db(scenario: dict[str, Any], seeds: int, rounds: int, **flags: Any) -> np.ndarray:
    """For each seed, over every sensor and every round, good or bad, with none repeated."""
    scenario = scenario | {"link": {"repeats": 0, **scenario.get("link", {})}}
    runs = two_at_a_time(
        lambda seed: wpaircomp.run(scenario, seed=seed, rounds=rounds, **flags), range(seeds)
    )
    return np.array([run.summary["nmse_all_sensors_db"] for run in runs])


def prediction_variance(horizon_s: np.ndarray) -> np.ndarray:
    """Of one oscillator's phase at 915 MHz, for a predictor that has watched it without pause or noise."""
    profile = PROFILES["free-running"]
    phase, frequency = profile.phase_wander_rad2_per_s, profile.frequency_wander_hz2_per_s * (2 * np.pi) ** 2
    return phase * horizon_s + np.sqrt(phase * frequency) * horizon_s**2 + frequency * horizon_s**3 / 3


def _draw(ax: Axes, x: tuple[float, ...], errors: list[np.ndarray], label: str) -> None:
    low, median, high = (np.quantile(np.array(errors), share, axis=1) for share in (0.25, 0.5, 0.75))
    (line,) = ax.plot(x, median, "o-", label=label)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    print(label, dict(zip(x, [round(level, 1) for level in map(float, median)], strict=True)), flush=True)


def plot_latency(ax: Axes, seeds: int, rounds: int) -> None:
    for sensors, refit in ((SENSORS, False), (SENSORS, True), (12, True)):
        scenarios = [
            {"impairments": {"host_latency_s": ms / 1e3}, "link": {"overlap": True, "refit": refit}}
            for ms in LATENCIES_MS
        ]
        errors = [errors_db(s, seeds, rounds, profile="free-running", sensors=sensors) for s in scenarios]
        _draw(ax, LATENCIES_MS, errors, f"{sensors} sensors" + ("" if refit else ", no MMSE combining"))
    horizon_ms = np.geomspace(10, 100)
    variance = prediction_variance(horizon_ms / 1e3)
    ax.plot(horizon_ms, 10 * np.log10(2 * variance), "k:", label="Limit without it, both oscillators")
    ax.plot(
        horizon_ms, 10 * np.log10(variance * (1 - 1 / SENSORS)), "k--", label="The same, common phase removed"
    )
    ax.set(xscale="log", xlabel="Host latency (ms)", title="Free-running sensors, iq packing, simulated")
    ax.set(ylabel="Error over all sensors (dB)")
    ax.minorticks_off()
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    ax.set_xticks(LATENCIES_MS, [str(ms) for ms in LATENCIES_MS])


def estimators(trials: int) -> None:
    """The cold start's estimates at 10 dB SNR, up to 50 ppm off, against their Cramer-Rao bounds."""
    rng = np.random.default_rng(0)
    most, length = 2 * np.pi * 50e-6 * 915, 2048
    ratios = []
    for frame in range(trials):
        waveform = ofdm.modulate(beacon.symbols(frame))
        power, time = np.abs(waveform) ** 2, np.arange(len(waveform))
        noise, start, frequency = power.mean() / 10, rng.uniform(500, 1000), rng.uniform(-most, most)
        late = np.fft.ifft(
            np.fft.fft(waveform, length) * np.exp(-2j * np.pi * np.fft.fftfreq(length) * start)
        )
        samples = late * np.exp(1j * frequency * np.arange(length))
        found = beacon.find(
            samples[None] + np.sqrt(noise / 2) * rng.standard_normal(2 * length).view(complex), most
        )
        if found and found.frame == frame:
            by_frequency = 2 * power @ (time - np.average(time, weights=power)) ** 2 / noise
            by_time = 2 * power.sum() * np.mean((2 * np.pi * ofdm.BINS / ofdm.FFT_SIZE) ** 2) / noise
            ratios.append(
                [(found.frequency - frequency) ** 2 * by_frequency, (found.start - start) ** 2 * by_time]
            )
    frequency_db, timing_db = 10 * np.log10(np.mean(ratios, axis=0))
    print(f"found {len(ratios)} of {trials} beacons")
    print(f"over their bounds: frequency {frequency_db:.2f} dB, timing {timing_db:.2f} dB", flush=True)


def cold_starts(seeds: int) -> None:
    """Whole runs of one sensor whose beacons have 10 dB SNR. Its uplink is strong, to try the lock alone."""
    beacon_w = 1e-3 * np.mean(np.abs(beacon.symbols(0)) ** 2)
    downlink = np.sqrt(10 * thermal_noise_w(1e6, 7.0) / beacon_w)
    locked = 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savez("weak.npz", uplink=np.full((1, 1, 1), 100.0), downlink=np.full((1, 1, 1), downlink))
        for seed in range(seeds):
            with contextlib.suppress(wpaircomp.RunError):
                flags: dict[str, Any] = {"profile": "free-running", "seed": seed, "rounds": 1}
                summary = wpaircomp.run(
                    {"link": {"repeats": 0, "overlap": False}}, channels="weak.npz", **flags
                ).summary
                locked += summary["failed_rounds"] == 0
    print(f"from cold to a good first round in {locked} of {seeds} seeds", flush=True)


def figures(seeds: int, rounds: int) -> None:
    free = {"profile": "free-running"}
    cases: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "free-running, iq": (BENCH, free),
        "free-running, real": (BENCH, free | {"packing": "real"}),
        "12 sensors, iq": (BENCH, free | {"sensors": 12}),
        "12 sensors, real": (BENCH, free | {"sensors": 12, "packing": "real"}),
        "2.4 GHz, iq": (BENCH | {"radio": {"carrier_hz": 2.4e9}}, free),
        "2.4 GHz, real": (BENCH | {"radio": {"carrier_hz": 2.4e9}}, free | {"packing": "real"}),
        "200 ns": (BENCH | {"channel": {"delay_spread_s": 200e-9}}, {}),
        "1 us": (BENCH | {"channel": {"delay_spread_s": 1e-6}}, {}),
    }
    for name, (scenario, flags) in cases.items():
        errors = errors_db(scenario, seeds, rounds, **flags)
        print(f"{name}: median {np.median(errors):.1f} dB, worst seed {errors.max():.1f} dB", flush=True)


def main(parts: Parts = None, seeds: int = 3, rounds: int = 30, out: Path = Path("room.png")) -> None:
    parts = chosen(parts, ["figures", "plots", "locking"])
    if "figures" in parts:
        figures(seeds, rounds)
    if "plots" in parts:
        figure = Figure(figsize=(7, 4), layout="constrained")
        plot_latency(figure.subplots(), seeds, rounds)
        figure.savefig(out, dpi=90)
    if "locking" in parts:
        estimators(2000)
        cold_starts(40)


if __name__ == "__main__":
    launch(main)
