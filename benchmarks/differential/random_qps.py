"""Random hard QPs and LPs.

Every problem is made well scaled, and judged in that form. The solver gets half of them with rows, columns
and objective multiplied by powers of two, which changes nothing but the units. Entries are small integers, so
rank deficiency and degeneracy are exact in both precisions.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.optimize

import fastfb_jax as fb
from benchmarks.differential.cases import Arrays, Case, Reference
from benchmarks.differential.qp import as_program, qp_case

KINDS = ("regular", "rank-deficient", "degenerate", "linear", "infeasible", "unbounded")
# Each of rows, columns and objective spans 2^±20, which is twelve orders of magnitude.
SPREAD = 20
# A tiny or huge objective is scaled by such powers of two, which is up to fifteen orders of magnitude.
COST_POWERS = (20, 50)
# The distance of a far origin. Up to it, the data of a small problem stay exact in float32.
FAR = 2**10


def _plain_problem(rng: np.random.Generator, kind: str, shape: tuple[int, int, int]) -> Arrays:
    n, equalities, inequalities = shape

    def integers(*size: int) -> np.ndarray:
        return rng.integers(-4, 5, size).astype(float)

    rank = n if kind == "regular" else 0 if kind == "linear" else rng.integers(0, n)
    root, A, G, x, q = (
        integers(n, rank),
        integers(equalities, n),
        integers(inequalities, n),
        integers(n),
        integers(n),
    )
    if kind == "rank-deficient":
        A[-1], G[-1], G[-2] = 2 * A[0], G[0], 0
    lb, ub = x - rng.integers(0, 4, n), x + rng.integers(0, 4, n)
    lb[rng.random(n) < 0.3], ub[rng.random(n) < 0.3] = -np.inf, np.inf
    if kind == "unbounded":
        ray = np.append(1, rng.integers(-1, 2, n - 1))
        root[0] -= ray @ root
        A[:, 0] -= A @ ray
        G[G @ ray > 0] *= -1
        q[0] -= q @ ray + 1
        lb[ray < 0], ub[ray > 0] = -np.inf, np.inf
    P = root @ root.T + (kind == "regular") * np.eye(n)
    slack = rng.integers(0, 2 if kind == "degenerate" else 6, inequalities)
    b, h = A @ x, G @ x + slack
    if kind == "degenerate":
        q = -P @ x - integers(equalities) @ A - (rng.integers(0, 2, inequalities) * (slack == 0)) @ G
    if kind == "infeasible":
        rows, weights = integers(equalities), rng.integers(0, 2, inequalities - 1)
        G[-1], h[-1] = -(rows @ A + weights @ G[:-1]), -(rows @ b + weights @ h[:-1]) - 1
    return {"P": P, "q": q, "A": A, "b": b, "G": G, "h": h, "lb": lb, "ub": ub}


def _moved(data: Arrays, origin: np.ndarray) -> Arrays:
    """The same problem in x + origin."""
    changes = {"q": -data["P"] @ origin, "b": data["A"] @ origin, "h": data["G"] @ origin}
    return data | {name: data[name] + v for name, v in (changes | {"lb": origin, "ub": origin}).items()}


def random_qp(
    seed: int, shape: tuple[int, int, int], dtype: Any, far: bool = False, cost_sign: int = 0
) -> Case:
    """`shape` counts variables, equalities and inequalities. `cost_sign` makes the cost tiny or huge."""
    rng = np.random.default_rng([seed, *shape])
    kind, scaled = KINDS[seed % len(KINDS)], bool(seed // len(KINDS) % 2)
    plain = _plain_problem(rng, kind, shape)
    d, e, g, (cost,) = (2.0 ** (scaled * rng.integers(-SPREAD, SPREAD + 1, size)) for size in (*shape, 1))
    if cost_sign:
        cost = 2.0 ** (cost_sign * rng.integers(*COST_POWERS))
    origin = rng.integers(-FAR, FAR, len(d)) if far else np.zeros(len(d))
    moved = _moved(plain, origin)
    given = {
        "P": cost * d[:, None] * moved["P"] * d,
        "q": cost * d * moved["q"],
        "A": e[:, None] * moved["A"] * d,
        "b": e * moved["b"],
        "G": g[:, None] * moved["G"] * d,
        "h": g * moved["h"],
        "lb": moved["lb"] / d,
        "ub": moved["ub"] / d,
    }
    note = f"{kind}, {'badly' if scaled else 'well'} scaled"
    case = qp_case(rng, given, x_unit=1 / d, cost_unit=cost, note=note, dtype=dtype)

    def find_reference() -> Reference:
        if kind == "infeasible":
            return Reference(fb.Status.INFEASIBLE)
        # Every other kind is built around a feasible point.
        if kind == "unbounded" or _has_ray(plain):
            return Reference(fb.Status.UNBOUNDED)
        return case.find_reference()

    error = functools.partial(_optimality_error, plain, d, origin)
    return dataclasses.replace(case, find_reference=find_reference, optimality_error=error, origin=origin / d)


def _has_ray(data: Arrays) -> bool:
    """Whether the objective falls along a direction of recession, by the simplex method."""
    program, _ = as_program(data)
    level = np.vstack([data["P"], data["A"]])
    rows = program.C[program.equalities :].astype(float)
    found = scipy.optimize.linprog(data["q"], rows, np.zeros(len(rows)), level, np.zeros(len(level)), (-1, 1))
    return found.status == 0 and found.fun < -1e-7


def _optimality_error(
    data: Arrays, columns: np.ndarray, origin: np.ndarray, x: np.ndarray, best: np.ndarray
) -> float:
    """The larger of the relative objective error and violation, in the well-scaled units."""
    (P, q, C, d, equalities), _ = as_program(data)
    x, best = columns * x - origin, columns * best - origin
    excess = C @ x - d
    violation = max(abs(excess[:equalities]).max(), excess.max()) / (1 + abs(C[equalities:] @ x).max())
    quadratic, optimum = x @ P @ x / 2, best @ P @ best / 2 + q @ best
    return float(max(abs(quadratic + q @ x - optimum) / (1 + quadratic + abs(q * x).sum()), violation))
