"""The example of testing one's own scheme passes a good scheme, and fails a poor one."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import optimizer

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "test_my_scheme.py"


@pytest.mark.slow
def test_it_tells_a_good_aggregator_from_a_random_one():
    test = runpy.run_path(EXAMPLE)["test_the_scheme_is_within_6_db_of_the_optimizer"]
    test()
    aggregator = np.random.default_rng(0).normal(size=(8, 2)).view(complex)
    with pytest.raises(AssertionError):
        test(lambda problem: optimizer.complete(problem, aggregator=aggregator))
