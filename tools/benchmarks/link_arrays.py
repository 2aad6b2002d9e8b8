"""`Link.compute` on gradients, with and without side information: python -m benchmarks.link_arrays"""

import numpy as np

import wpaircomp
from benchmarks.console import print_table
from benchmarks.link_cases import MOVING, Scenario, merged, two_at_a_time
from radio.units import ratio_to_db

STEPS, VALUES = 5, 20_000
_BOUND = 16  # times the gradients' scale, which hardly one in a million exceeds
_STOCK: Scenario = {"impairments": {"profile": "stock-pluto"}, "data": {"complete": True}}
_PEOPLE = merged(_STOCK, MOVING, {"channel": {"motion": "people", "doppler_hz": 1}})
CASES: dict[str, Scenario] = {
    "12 sensors, 3 passes, people moving at 1 Hz": merged(
        _PEOPLE, {"sensors": {"count": 12}, "link": {"passes": 3}}
    ),
    "4 sensors, people moving at 1 Hz": _PEOPLE,
    "4 sensors, a still room": _STOCK,
    "4 sensors, batteries of -10 dBm at 50 m": merged(
        _STOCK, {"sensors": {"power_dbm": -10, "distance_m": [50, 50]}}
    ),
}


def gradient_errors_db(scenario: Scenario) -> list[str]:
    """With the range taken from the readings, and with a declared one. The gradients have heavy tails."""
    rng, errors = np.random.default_rng(0), np.zeros(2)
    with wpaircomp.Link(scenario) as link:
        for scale in 0.7 ** np.arange(STEPS):
            gradients = scale * (rng.laplace(size=(link.sensors, VALUES)) + 0.3 * rng.laplace(size=VALUES))
            gradients = gradients.clip(-_BOUND * scale, _BOUND * scale)
            exact = gradients.mean(axis=0)
            for place, span in enumerate((None, (-_BOUND * scale, _BOUND * scale))):
                values = np.nan_to_num(link.compute(gradients, "mean", span).values)
                errors[place] += np.sum((values - exact) ** 2) / np.sum(exact**2) / STEPS
    return [f"{ratio_to_db(error):.1f}" for error in errors]


def main() -> None:
    errors_db = two_at_a_time(gradient_errors_db, CASES.values())
    rows = ([name, *own] for name, own in zip(CASES, errors_db, strict=True))
    print_table(["Case", "With side information, dB", "With a declared range, dB"], rows)


if __name__ == "__main__":
    main()
