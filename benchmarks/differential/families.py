"""Every family by name. A family has one shape, so that it is compiled once."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.differential import control, finance, regression, robotics
from benchmarks.differential.cases import Case
from benchmarks.differential.random_qps import random_qp


def _seeded(make: Callable[..., Case], *args: Any) -> Callable[[int], Case]:
    return lambda seed: make(np.random.default_rng(seed), *args)


RANDOM = {
    f"random-{shape[0]}-{dtype.__name__}": functools.partial(random_qp, shape=shape, dtype=dtype)
    for dtype in (np.float64, np.float32)
    for shape in ((6, 2, 7), (24, 8, 20))
}
APPLICATIONS = {
    "filter-linear": _seeded(control.safety_filter, False),
    "filter-quadratic": _seeded(control.safety_filter, True),
    "mpc-condensed": _seeded(control.condensed_mpc),
    "mpc-sparse": _seeded(control.sparse_mpc),
    "contact": _seeded(robotics.contact_forces),
    "ik-damped": _seeded(robotics.damped_kinematics),
    "ik-equality": _seeded(robotics.exact_kinematics),
    "portfolio": _seeded(finance.portfolio),
    "lasso": _seeded(regression.regression, regression.build_lasso),
    "logistic": _seeded(regression.regression, regression.build_logistic),
    "logistic-closure": _seeded(regression.regression, regression.build_closure),
}
REWRITTEN = {
    name: functools.partial(random_qp, shape=(6, 2, 7), dtype=np.float32, **change)
    for name, change in (
        ("far-origin", {"far": True}),
        ("tiny-objective", {"cost_sign": -1}),
        ("huge-objective", {"cost_sign": 1}),
    )
}
FAMILIES = RANDOM | APPLICATIONS | REWRITTEN


def make_case(family: str, seed: int) -> Case:
    return FAMILIES[family](seed)
