"""Safety filters and model predictive control."""

import numpy as np
import scipy.linalg

from benchmarks.differential.cases import Case, log_uniform
from benchmarks.differential.qp import qp_case


def _ridge(rng: np.random.Generator) -> float:
    """What users add to a linear cost to make P definite, half of the time."""
    return log_uniform(rng, 1e-16, 1e-4) * rng.integers(2)


def safety_filter(rng: np.random.Generator, quadratic: bool) -> Case:
    """The planar velocity nearest to a wish, under a soft control barrier function for each of four discs."""
    discs = 4
    radius, angle = rng.uniform(0.5, 2, discs), rng.uniform(0, 2 * np.pi, discs)
    # Deep inside a disc, no admissible velocity leaves it fast enough, and the slack is needed.
    distance = radius * rng.uniform(rng.choice([0.2, 1.0]), 2, discs)
    away = distance[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    weight, ridge = log_uniform(rng, 1e3, 1e9), _ridge(rng)
    curvature, price = (weight, 0.0) if quadratic else (ridge, weight)
    # A quadratic slack needs no bound, and is written both ways.
    least = -np.inf if quadratic and rng.random() < 0.3 else 0.0
    data = {
        "P": np.diag(np.repeat([1, curvature], [2, discs])),
        "q": np.append(-rng.uniform(-1.3, 1.3, 2), np.full(discs, price)),
        "G": np.hstack([-2 * away, -np.eye(discs)]),
        "h": log_uniform(rng, 0.5, 5) * (distance**2 - radius**2),
        "lb": np.repeat([-1, least], [2, discs]),
        "ub": np.repeat([1, np.inf], [2, discs]),
    }
    note = f"slack curvature {curvature:.0e}, price {price:.0e}"
    return qp_case(rng, data, x_unit=1.0, cost_unit=1.0, sizes=[2, discs], note=note)


def condensed_mpc(rng: np.random.Generator) -> Case:
    """An unstable plant with its states eliminated, under limits on the input and on its rate."""
    states, horizon = 4, 24
    F = np.eye(states) + 0.15 * rng.normal(size=(states, states))
    F *= rng.uniform(1.02, 1.25) / abs(np.linalg.eigvals(F)).max()
    push = 0.1 * rng.normal(size=states)
    # A start that admissible inputs, or somewhat larger ones, would bring near the origin.
    free = sum(np.linalg.matrix_power(F, k) @ push * rng.normal() for k in range(states))
    free *= log_uniform(rng, 0.1, 3)
    forced, P, q = np.zeros((states, horizon)), np.zeros((horizon, horizon)), np.zeros(horizon)
    for step in range(horizon):
        free, forced = F @ free, F @ forced
        forced[:, step] = push
        P, q = P + forced.T @ forced, q + free @ forced
    effort = np.linalg.eigvalsh(P)[-1] / log_uniform(rng, 1e2, 1e6)
    P, rate = P + effort * np.eye(horizon), np.diff(np.eye(horizon), axis=0)
    data = {
        "P": P,
        "q": q,
        "G": np.vstack([rate, -rate]),
        "h": np.full(2 * len(rate), rng.uniform(0.5, 2.5)),
        "lb": np.full(horizon, -1.0),
        "ub": np.full(horizon, 1.0),
    }
    return qp_case(rng, data, x_unit=1.0, cost_unit=effort, note=f"condition {np.linalg.cond(P):.0e}")


def sparse_mpc(rng: np.random.Generator) -> Case:
    """Two masses on springs, one of them pushed, with soft limits on their positions at a linear price."""
    horizon = 8
    sizes = states, inputs, slacks = 4 * horizon, horizon, 2 * horizon
    wall, link = rng.uniform(0.5, 4, 2)
    flow = np.zeros((5, 5))
    flow[:2, 2:4], flow[2:4, :2], flow[2, 4] = np.eye(2), [[-wall - link, link], [link, -link]], 1
    flow[2:4, 2:4] = rng.uniform(-0.2, 0.2) * np.eye(2)
    F, push = np.split(scipy.linalg.expm(rng.uniform(0.1, 0.4) * flow)[:4], [4], axis=1)
    steps, earlier = np.eye(horizon), np.eye(horizon, k=-1)
    dynamics = [np.eye(states) - np.kron(earlier, F), -np.kron(steps, push), np.zeros((states, slacks))]
    positions = np.kron(steps, np.eye(2, 4))
    price, ridge, force = log_uniform(rng, 1e2, 1e6), _ridge(rng), rng.uniform(0.5, 2)
    tracking = np.tile(np.repeat([log_uniform(rng, 1, 100), 1], 2), horizon)
    data = {
        "P": np.diag(np.append(tracking, np.repeat([log_uniform(rng, 0.01, 1), ridge], sizes[1:]))),
        "q": np.repeat([0, 0, price], sizes),
        "A": np.hstack(dynamics),
        "b": np.append(F @ rng.uniform(-1.3, 1.3, 4), np.zeros(states - 4)),
        "G": np.block([[sign * positions, np.zeros((slacks, inputs)), -np.eye(slacks)] for sign in (1, -1)]),
        "h": np.ones(2 * slacks),
        "lb": np.repeat([-np.inf, -force, 0], sizes),
        "ub": np.repeat([np.inf, force, np.inf], sizes),
    }
    note = f"price {price:.0e}, ridge {ridge:.0e}"
    return qp_case(rng, data, x_unit=1.0, cost_unit=1.0, sizes=sizes, note=note)
