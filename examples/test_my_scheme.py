"""Testing a scheme of your own: pytest examples/test_my_scheme.py

At the default power the radios' imperfections set the error, and a random aggregator can pass for a good one.
So the power is lowered until noise is the limit. MMSE combining would hide the aggregator, so it is off.
"""

from pathlib import Path

import numpy as np

import wpaircomp

SCHEME = f"{Path(__file__).parent / 'own_scheme.py'}:balanced"  # or the function itself
NOISY = {"server": {"antennas": 8, "power_dbm": -25}, "link": {"refit": False}}


def error_db(scheme):
    """The mean over three rooms. The model is quick, and backend="loopback" has the waveforms."""
    runs = [wpaircomp.run(NOISY, scheme=scheme, backend="model", rounds=10, seed=seed) for seed in range(3)]
    errors = [10 ** (run.summary["nmse_all_sensors_db"] / 10) for run in runs]  # absent sensors count
    return 10 * np.log10(np.mean(errors))


def test_the_scheme_is_within_6_db_of_the_optimizer(scheme=SCHEME):
    assert error_db(scheme) < error_db("direct") + 6
