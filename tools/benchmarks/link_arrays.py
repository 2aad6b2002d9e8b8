"""`Link.compute` on shrinking gradients: python -m benchmarks.link_arrays"""

from typing import Any

import numpy as np

import wpaircomp
from benchmarks.link_cases import BENCH, MOVING, Scenario, merged, two_at_a_time

SEEDS, STEPS, VALUES, SENSORS = 3, 20, 20_000, 4
_STOCK: Scenario = {"impairments": {"profile": "stock-pluto"}}
CASES: dict[str, Scenario] = {
    "The default: `shared-clock` radios at the quick timing": {},
    "The same at a bench's timing and power": BENCH,
    "`stock-pluto`": _STOCK,
    "`stock-pluto`, with people moving at 1 Hz": merged(
        _STOCK, MOVING, {"channel": {"motion": "people", "doppler_hz": 1}}
    ),
    "`stock-pluto`, with batteries of -10 dBm at 50 m": merged(
        _STOCK, {"sensors": {"power_dbm": -10, "distance_m": [50, 50]}}
    ),
}


def gradient_error_db(scenario: dict[str, Any], seed: int) -> float:
    """The gradients have heavy tails, and a part that the sensors share."""
    rng, errors = np.random.default_rng(seed), []
    with wpaircomp.Link(scenario, sensors=SENSORS, seed=seed) as link:
        for step in range(STEPS):
            gradients = 0.7**step * (rng.laplace(size=(SENSORS, VALUES)) + 0.3 * rng.laplace(size=VALUES))
            exact = gradients.mean(axis=0)
            values = np.nan_to_num(link.compute(gradients, "mean").values)
            errors.append(np.sum((values - exact) ** 2) / np.sum(exact**2))
    return float(10 * np.log10(np.mean(errors)))


def main() -> None:
    print(f"| Radios and room | Median of {SEEDS} seeds, dB | Worst seed |\n|---|---|---|")
    for name, scenario in CASES.items():
        errors = two_at_a_time(gradient_error_db, [scenario] * SEEDS, range(SEEDS))
        print(f"| {name} | {np.median(errors):.1f} | {max(errors):.1f} |", flush=True)


if __name__ == "__main__":
    main()
