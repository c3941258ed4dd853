"""Layers as people write them in CVXPY, with seeded values and a reference from SCS."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    """The first parameter differs between instances, and the others are shared, as a model's weights are."""

    problem: Any
    parameters: list[Any]
    variable: Any
    values: list[np.ndarray]

    @property
    def axes(self) -> tuple[int | None, ...]:
        return (0, *[None] * (len(self.parameters) - 1))


def _model(objective: Any, constraints: list[Any], variable: Any, pairs: list[tuple[Any, Any]]) -> Model:
    """The values are rounded to float32, so that every solver has the same problem."""
    parameters, values = zip(*pairs, strict=True)
    rounded = [np.float32(value).astype(float) for value in values]
    return Model(cp.Problem(objective, constraints), list(parameters), variable, rounded)


def portfolio(rng: np.random.Generator, batch: int, n: int) -> Model:
    """Long only, with a limit on the standard deviation and a cost of trading."""
    w, mean, root, limit = cp.Variable(n), cp.Parameter(n), cp.Parameter((n, n)), cp.Parameter(nonneg=True)
    loadings = rng.normal(size=(n, 3)) + 1
    covariance = 1e-2 * (loadings @ loadings.T + np.diag(rng.uniform(0.5, 2, n)))
    return _model(
        cp.Maximize(mean @ w - 0.1 * cp.sum_squares(w - 1 / n)),
        [cp.norm(root @ w) <= limit, cp.sum(w) == 1, w >= 0],
        w,
        [
            (mean, rng.normal(0.05, 0.05, (batch, n))),
            (root, np.linalg.cholesky(covariance).T),
            (limit, 0.9 * covariance.mean() ** 0.5),
        ],
    )


def control(rng: np.random.Generator, batch: int, horizon: int) -> Model:
    """The inputs of a predictive controller with six states, whose dynamics and costs are learnt."""
    x, u = cp.Variable((6, horizon + 1)), cp.Variable((2, horizon))
    start, A, B, root = cp.Parameter(6), cp.Parameter((6, 6)), cp.Parameter((6, 2)), cp.Parameter((6, 6))
    return _model(
        cp.Minimize(cp.sum_squares(root @ x) + cp.sum_squares(u)),
        [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, u <= 1, u >= -1],
        u,
        [
            (start, 2 * rng.normal(size=(batch, 6))),
            (A, 0.95 * np.linalg.qr(rng.normal(size=(6, 6)))[0]),
            (B, rng.normal(size=(6, 2)) / 2),
            (root, np.eye(6) + 0.2 * rng.normal(size=(6, 6))),
        ],
    )


def entropy(rng: np.random.Generator, batch: int, n: int) -> Model:
    """A softmax whose entries are capped."""
    y, scores, caps = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    return _model(
        cp.Maximize(scores @ y + cp.sum(cp.entr(y))),
        [cp.sum(y) == 1, y <= caps],
        y,
        [(scores, rng.normal(size=(batch, n))), (caps, rng.uniform(1.5, 3, n) / n)],
    )


def logistic(rng: np.random.Generator, batch: int, n: int) -> Model:
    """An elastic-net classifier of 40 points, whose data and two weights are learnt."""
    w, signed = cp.Variable(n), cp.Parameter((40, n))
    ridge, lasso = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    points = rng.normal(size=(batch, 40, n))
    labels = np.sign(points @ rng.normal(size=n) + rng.normal(size=(batch, 40)))
    return _model(
        cp.Minimize(cp.sum(cp.logistic(-signed @ w)) + ridge * cp.sum_squares(w) + lasso * cp.norm1(w)),
        [],
        w,
        [(signed, labels[..., None] * points), (ridge, 0.3), (lasso, 0.5)],
    )


def correlation(rng: np.random.Generator, batch: int, n: int) -> Model:
    """The nearest correlation matrix whose eigenvalues are at least a floor."""
    X, target, floor = cp.Variable((n, n), symmetric=True), cp.Parameter((n, n)), cp.Parameter(nonneg=True)
    return _model(
        cp.Minimize(cp.sum_squares(X - target)),
        [cp.diag(X) == 1, X >> floor * np.eye(n)],
        X,
        [(target, rng.normal(size=(batch, n, n))), (floor, 0.1)],
    )


def solve_with_scs(model: Model, values: Sequence[np.ndarray]) -> np.ndarray:
    """One instance. On a curved cone, an interior-point solver has too few digits for differences."""
    for parameter, value in zip(model.parameters, values, strict=True):
        parameter.value = value
    model.problem.solve(cp.SCS, eps=1e-12, max_iters=10**6)
    if model.problem.status != cp.OPTIMAL:
        raise ArithmeticError(f"The reference ended as {model.problem.status}.")
    return model.variable.value.copy()


class Reference(NamedTuple):
    """The solutions, and central differences of Σ weights·solution along each parameter's direction."""

    solutions: np.ndarray
    weights: np.ndarray
    directions: list[np.ndarray]
    slopes: np.ndarray

    def errors(self, solutions: Any, gradients: Sequence[Any]) -> tuple[float, float]:
        """The largest error of an entry, and the largest relative error of a parameter's slope."""
        slopes = [np.sum(np.asarray(g, float) * d) for g, d in zip(gradients, self.directions, strict=True)]
        return np.abs(solutions - self.solutions).max(), np.abs(slopes / self.slopes - 1).max()


def reference(model: Model, step: float = 1e-6) -> Reference:
    def solutions(values: list[np.ndarray]) -> np.ndarray:
        return np.stack([solve_with_scs(model, [own, *values[1:]]) for own in values[0]])

    rng, here = np.random.default_rng(1), solutions(model.values)
    weights = rng.normal(size=here.shape)
    directions = [np.abs(value).mean() * rng.normal(size=value.shape) for value in model.values]

    def loss(place: int, t: float) -> float:
        moved = [value + t * (k == place) * directions[k] for k, value in enumerate(model.values)]
        return np.sum(weights * solutions(moved))

    slopes = [(loss(place, step) - loss(place, -step)) / (2 * step) for place in range(len(directions))]
    return Reference(here, weights, directions, np.array(slopes))


Make = Callable[[np.random.Generator, int, int], Model]
