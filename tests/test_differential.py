"""A few hundred random hard problems against Clarabel."""

import numpy as np
import pytest

from benchmarks import differential


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_false_status_and_no_nan_gradient(dtype):
    found = {
        seed: verdict for seed, _, verdict in differential.verdicts(range(240), differential.SHAPES[0], dtype)
    }
    assert {seed: verdict for seed, verdict in found.items() if verdict in ("false", "bad gradient")} == {}
    assert list(found.values()).count("right") >= 0.95 * len(found)
