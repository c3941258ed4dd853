"""The reference for L1-penalised least squares and logistic regression.

Newton's method runs in extended precision on one orthant at a time, as in feature-sign search (Lee, Battle,
Raina and Ng, 2006). It ends only where the optimality conditions hold entry by entry.
"""

import numpy as np

import fastfb_jax as fb
from benchmarks.differential.active_set import TOLERANCE, WIDE, System
from benchmarks.differential.cases import MARGIN, Arrays, Reference, cast


def _loss(data: Arrays, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The objective, and the first and second derivatives of the loss in each prediction."""
    prediction, penalty = data["B"] @ x, data["weight"] @ abs(x)
    if "c" in data:
        residual = prediction - data["c"]
        return residual @ residual / 2 + penalty, residual, np.ones_like(residual)
    margin = data["labels"] * prediction
    miss = np.exp(-np.logaddexp(0, margin))
    return np.logaddexp(0, -margin).sum() + penalty, -data["labels"] * miss, miss * (1 - miss)


def _minimise(data: Arrays) -> np.ndarray | None:
    B, weight = data["B"], data["weight"]
    x = np.zeros(len(weight), WIDE)
    for _ in range(1000):
        value, first, second = _loss(data, x)
        slope, rounding = first @ B, TOLERANCE * (abs(first) @ abs(B))
        free, sign = (x != 0) | (weight == 0), np.sign(x)
        if np.all((abs(slope + weight * sign) <= rounding)[free]):
            excess = np.where(free, 0, (abs(slope) - weight) / rounding)
            if excess.max() <= 1:
                return x
            entering = excess.argmax()
            free[entering], sign[entering] = True, -np.sign(slope[entering])
        system = System((B.T * second)[free] @ B[:, free])
        if system.singular:
            return None
        step = np.zeros_like(x)
        step[free] = -system.solve((slope + weight * sign)[free])
        room = np.divide(-x, step, out=np.full_like(x, np.inf), where=(x * step < 0) & (weight > 0))
        length = min(1, room.min())
        while _loss(data, x + length * step)[0] > value * (1 + TOLERANCE):
            length /= 2
        x = np.where(room <= length, 0, x + length * step)
    return None


def reference(data: Arrays, w: np.ndarray, x_unit: np.ndarray) -> Reference:
    data = cast(data, WIDE)
    B, weight, x = data["B"], data["weight"], _minimise(data)
    if x is None:
        return Reference(None)
    _, first, second = _loss(data, x)
    hessian, free = (B.T * second) @ B, (x != 0) | (weight == 0)
    # A definite Hessian makes the minimiser unique.
    if System(hessian).singular:
        return Reference(None)
    system = System(hessian[np.ix_(free, free)])
    # How far each coefficient is from a kink; for a zero, by its curvature once the free ones have adjusted.
    distance = np.where(weight > 0, abs(x), np.inf)
    for j in np.flatnonzero(~free):
        curvature = hessian[j, j] - hessian[j, free] @ system.solve(hessian[j, free])
        distance[j] = (weight[j] - abs(first @ B[:, j])) / curvature
    if np.any(distance < MARGIN * x_unit):
        return Reference(fb.Status.SOLVED, x.astype(float), True)
    v = np.zeros_like(x)
    v[free] = system.solve(w[free])
    gradient = {
        "B": -np.outer(first, v) - np.outer(second * (B @ v), x),
        # A weight of zero is on the edge of its domain.
        "weight": np.where(weight > 0, -v * np.sign(x), np.nan),
    }
    if "c" in data:
        gradient["c"] = B @ v
    return Reference(fb.Status.SOLVED, x.astype(float), True, cast(gradient, float))
