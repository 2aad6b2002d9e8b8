"""Seeded problems and table printing for the optimizer's benchmarks."""

import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from benchmarks import console
from optimizer import Problem

Size = tuple[int, int, int]


def paper_problem(
    rng: np.random.Generator, size: Size, *, mean: float = 1.0, draws: int | None = None
) -> Problem:
    """The paper's setting at (K, N, M = L): unit-variance fading, efficiency uniform on (0, 1).

    The paper's channels have mean 1; mean 0 is Rayleigh fading.
    """
    shape = size if draws is None else (draws, *size)
    uplink, downlink = mean + _fading(rng, (2, *shape))
    return Problem(uplink, downlink, rng.uniform(size=shape[:-2]), streams=size[2])


def bench_problem(rng: np.random.Generator, size: Size) -> Problem:
    """A reciprocal bench at 915 MHz: sensors at 1 to 2 m, Rician factor 3, 0 dBm an antenna."""
    sensors, antennas, streams = size
    arrival, departure = np.pi * rng.uniform(-1, 1, (2, sensors, 1, 1))
    direct_path = np.exp(1j * (arrival * np.arange(antennas)[:, None] + departure * np.arange(streams)))
    gains = 0.026 / rng.uniform(1, 2, (sensors, 1, 1))
    uplink = gains * (np.sqrt(0.75) * direct_path + 0.5 * _fading(rng, size))
    return Problem(
        uplink, None, 0.5, antennas * 1e-3, 1.5e-14, streams, antenna_power_w=1e-3, peak_power_w=1e-3
    )


def decibels(ratio: ArrayLike) -> np.ndarray:
    """`10 log₁₀` of a power ratio."""
    return 10 * np.log10(ratio)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"\n{title}\n")
    console.print_table(header, rows)


def describe_machine(packages: Sequence[str]) -> str:
    """The processor and the versions that the figures depend on."""
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists():
        names = [line for line in listing.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return f"{processor}; Python {platform.python_version()}, {versions}; one BLAS thread"


def _fading(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)
