"""Portfolios in daily units."""

import numpy as np

from benchmarks.differential.cases import Case, log_uniform
from benchmarks.differential.qp import qp_case


def portfolio(rng: np.random.Generator) -> Case:
    """Markowitz's problem for a model with three factors, under a budget and bounds on each holding."""
    assets = 20
    exposure = rng.normal([1, 0, 0], [0.3, 0.5, 0.5], (assets, 3)) * [0.01, 0.005, 0.003]
    specific = log_uniform(rng, 1e-3, 1e-2) * rng.uniform(0.5, 2, assets)
    aversion = log_uniform(rng, 1, 100)
    data = {
        "P": aversion * (exposure @ exposure.T + np.diag(specific**2)),
        "q": -log_uniform(rng, 1e-4, 1e-3, assets),
        "A": np.ones((1, assets)),
        "b": np.ones(1),
        "lb": np.full(assets, rng.choice([0, -0.05])),
        "ub": np.full(assets, rng.uniform(0.1, 0.6)),
    }
    holding = 0.1
    cost = aversion * np.mean(specific**2) * holding**2
    return qp_case(rng, data, x_unit=holding, cost_unit=cost, note=f"risk aversion {aversion:.0f}")
