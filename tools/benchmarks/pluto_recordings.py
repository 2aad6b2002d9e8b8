"""Our estimators on public recordings of real Plutos: `python -m benchmarks.pluto_recordings FOLDER`.

docs/figures.md says where to get the files, and what to call them.
"""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import typer
from scipy import signal

from benchmarks.console import launch, print_table
from radio.phy.imbalance import cancel_image
from radio.phy.phase_tracking import CarrierPhase
from radio.phy.timetable import FRAME
from radio.sim.profiles import BENCH_LATENCY_S, FREE_PLUTO, PROFILES, WANDER_CARRIER_HZ
from radio.units import ratio_to_db
from wpaircomp.bench.characterisation import spectra
from wpaircomp.bench.tones import WINDOW, find_tone

ASSUMED = PROFILES[FREE_PLUTO]
A_FILES, A_CARRIER_HZ, A_RATE_HZ, A_BUFFER = "rx_samples_last_1768603*.npy", 2.9e9, 3e6, 32768
A_PAUSE_S = 5.0
"""Between its captures. Each file ends with one buffer, and may begin with what was left of the last."""
A_LEAST_PERIOD = 200
"""Samples, of its packets."""
B_CARRIERS_HZ, B_RATE_HZ = {"40b9f4e.pcm": 734.75e6, "b560af6.pcm": 793e6}, 1e6
SPAN_HZ = 1e4
"""Within which each pair's carriers lie."""
Row = tuple[str, str, str]


def carrier_alone(samples: np.ndarray) -> float | None:
    """Its offset in Hz, unless the capture also has the sender's BPSK."""
    tone = find_tone(samples, A_RATE_HZ, SPAN_HZ, 0.0)
    return tone.offset_hz if tone.power_w > 0.98 * np.mean(np.abs(samples) ** 2) else None


def image_of_bpsk(samples: np.ndarray) -> complex:
    """For a real s, the square of `s exp(jwt) + b s exp(-jwt)` has the mean `2 b s^2`."""
    return complex(
        np.average(samples**2, weights=np.hanning(len(samples))) / np.mean(np.abs(samples) ** 2) / 2
    )


def tone_from_bpsk(samples: np.ndarray) -> np.ndarray:
    """A carrier with the same jitter and noise. The sender repeats itself, so two periods differ by those.

    The symbols' envelope spreads the jitter's spectrum, so this shows its size and not its corner.
    """
    samples = cancel_image(samples[None], np.array([image_of_bpsk(samples)]))[0]
    likeness = np.abs(signal.correlate(samples, samples, method="fft")[len(samples) - 1 :])
    period = A_LEAST_PERIOD + int(likeness[A_LEAST_PERIOD:].argmax())
    earlier, later = samples[:-period], samples[period:]
    change = later * np.exp(-1j * np.angle(np.vdot(earlier, later))) - earlier
    return 1 + change * earlier.conj() / np.mean(np.abs(earlier) ** 2) / math.sqrt(2)


def pair_a(files: list[Path]) -> Iterator[Row]:
    captures = [np.load(file)[-A_BUFFER:] for file in files]
    times_s = np.array([int(file.stem.rpartition("_")[2]) for file in files]) / 1e3
    offsets_hz = np.array([carrier_alone(capture) for capture in captures], float)
    quiet = np.flatnonzero(~np.isnan(offsets_hz))
    loud = [captures[n] for n in np.flatnonzero(np.isnan(offsets_hz))]

    images_db = np.array([ratio_to_db(abs(image_of_bpsk(capture)) ** 2) for capture in loud])
    gap_db = np.sort(images_db)[np.diff(np.sort(images_db)).argmax()]  # they fall into two groups
    fresh, tracked = images_db[images_db > gap_db], images_db[images_db <= gap_db]
    found = f"{fresh.max():.0f} to {fresh.min():.0f} in {len(fresh)} captures"
    found += f", and {tracked.max():.0f} or less in {len(tracked)}"
    yield "A: receive image, dBc", found, f"{ASSUMED.rx_image_dbc:.0f}"

    fits = [spectra.fit_jitter(spectra.phase_spectrum(tone_from_bpsk(one), 0.0)) for one in loud]
    degrees = [math.degrees(math.sqrt(fit.variance_rad2.value / 2)) for fit in fits]
    found = f"{np.median(degrees):.2f} in the median, and {min(degrees):.2f} to {max(degrees):.2f}"
    yield "A: phase jitter of a synthesizer, degrees", found, f"{ASSUMED.phase_jitter_deg}"

    at_reference_hz = offsets_hz * WANDER_CARRIER_HZ / A_CARRIER_HZ
    steps_hz = np.diff(at_reference_hz)[np.abs(np.diff(times_s) - A_PAUSE_S) < 0.5]
    walk = np.nanmean(steps_hz**2) / A_PAUSE_S / 2
    yield "A: frequency wander over 5 s, Hz²/s", f"{walk:.2f}", f"{ASSUMED.frequency_wander_hz2_per_s:g}"
    ramp = np.polyfit(times_s[quiet], at_reference_hz[quiet], 1)[0]
    yield (
        "A: ramp between the two, Hz/s",
        f"{abs(ramp):.1f}",
        f"up to {ASSUMED.frequency_ramp_hz_per_s:g} each",
    )


def tracking_error_deg(phases_rad: np.ndarray, carrier_hz: float) -> float:
    """Rms, of a sensor's tracker one host latency ahead, given a phase in each frame."""
    phase, ahead = CarrierPhase(carrier_hz, B_RATE_HZ, 0, 0.0), round(BENCH_LATENCY_S * B_RATE_HZ / FRAME)
    phases_rad, errors = phases_rad - phases_rad[0], []
    variance = float(np.var(np.diff(phases_rad, 2))) / 6
    for frame in range(1, len(phases_rad) - ahead):
        phase.take_beacon(frame * FRAME, phases_rad[frame], variance, 1.0)
        errors.append(phase.at((frame + ahead) * FRAME) - phases_rad[frame + ahead])
    return math.degrees(math.sqrt(np.mean(np.square(errors[ahead:]))))  # after as long again to settle


def assumed_phases_rad(frames: int, carrier_hz: float, rng: np.random.Generator) -> np.ndarray:
    """Between two of the profile's oscillators."""
    step_s, scale = FRAME / B_RATE_HZ, carrier_hz / WANDER_CARRIER_HZ
    ramp_hz_per_s = ASSUMED.frequency_ramp_hz_per_s * rng.uniform(-1, 1, 2).sum()
    walks = np.sqrt(2 * step_s * np.r_[ASSUMED.frequency_wander_hz2_per_s, ASSUMED.phase_wander_rad2_per_s])
    frequencies_hz = np.cumsum(rng.normal(ramp_hz_per_s * step_s, walks[0], frames))
    return scale * np.cumsum(rng.normal(2 * np.pi * frequencies_hz * step_s, walks[1]))


def pair_b(file: Path, carrier_hz: float) -> Iterator[Row]:
    """Its one tone is taken to be the other Pluto's carrier leakage."""
    samples, name = np.fromfile(file, "<i2").astype(float).view(complex), f"B at {carrier_hz / 1e6:.0f} MHz"
    cycles = find_tone(samples[:WINDOW], 1.0, SPAN_HZ / B_RATE_HZ, 0.0).offset_hz
    tone, image = spectra.line_powers(samples, [cycles, -cycles])
    found = "under " * (not image.resolved) + f"{ratio_to_db(max(image) / tone.value):.0f}"
    yield f"{name}: receive image, dBc", found, f"{ASSUMED.rx_image_dbc:.0f}"

    baseband = samples * np.exp(-2j * np.pi * cycles * np.arange(len(samples)))
    frames = len(samples) // FRAME
    phases_rad = np.unwrap(np.angle(baseband[: frames * FRAME].reshape(frames, FRAME).mean(axis=1)))
    ramp = np.polyfit(np.arange(frames) * FRAME / B_RATE_HZ, phases_rad, 2)[0] / np.pi
    found = f"{abs(ramp) * WANDER_CARRIER_HZ / carrier_hz:.1f}"
    yield f"{name}: ramp between the two, Hz/s", found, f"up to {ASSUMED.frequency_ramp_hz_per_s:g} each"

    rng = np.random.default_rng(0)
    errors = [tracking_error_deg(assumed_phases_rad(frames, carrier_hz, rng), carrier_hz) for _ in range(200)]
    found = f"{tracking_error_deg(phases_rad, carrier_hz):.1f}"
    yield (
        f"{name}: tracker's error 60 ms ahead, degrees",
        found,
        f"{math.sqrt(np.mean(np.square(errors))):.1f}",
    )


def main(folder: Path) -> None:
    files = sorted(folder.glob(A_FILES))
    if missing := [A_FILES] * (not files) + [name for name in B_CARRIERS_HZ if not (folder / name).is_file()]:
        raise typer.BadParameter(f"{folder} lacks {' and '.join(missing)}")
    rows = [*pair_a(files)]
    for name, carrier_hz in B_CARRIERS_HZ.items():
        rows += pair_b(folder / name, carrier_hz)
    print_table(["Wander and ramps are scaled to 915 MHz", "Recorded", f"`{FREE_PLUTO}`"], rows)


if __name__ == "__main__":
    launch(main)
