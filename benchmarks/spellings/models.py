"""The catalogue. The first spelling of each model is the one that the manual recommends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import fastfb_jax as fb
from fastfb_jax import Box, Composite, LeastSquares, Quadratic, Scaled, Shifted, Smooth, SquaredL2, Tilted


class Model(NamedTuple):
    data: tuple[np.ndarray, ...]
    start: Any
    spellings: dict[str, Callable[..., Any]]  # from the data to a problem whose variable begins as `start`
    in_cvxpy: Callable[
        ..., tuple[Any, list[Any]]
    ]  # from the flat variable and the data to cost and constraints


def _square(v: jax.Array) -> jax.Array:
    return jnp.sum(v**2) / 2


def _regression(rows: int = 300, columns: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """Correlated features, whose units span a factor of a thousand."""
    r = np.random.default_rng(0)
    X = r.standard_normal((rows, columns)) + 0.5 * r.standard_normal((rows, 1))
    y = X @ (r.standard_normal(columns) * (r.random(columns) < 0.3)) / 3 + r.standard_normal(rows)
    return X * 10 ** r.uniform(-1.5, 1.5, columns), y


def ridge() -> Model:
    spellings = {
        "`SquaredL2` as f, `LeastSquares` as h": lambda X, y: Composite(SquaredL2(2.0), LeastSquares(X, y)),
        "the two swapped": lambda X, y: Composite(LeastSquares(X, y), SquaredL2(2.0)),
        "`Smooth`": lambda X, y: Composite(h=Smooth(lambda w: _square(X @ w - y) + w @ w)),
    }
    return Model(
        _regression(),
        np.zeros(100),
        spellings,
        lambda w, X, y: (cp.sum_squares(X @ w - y) / 2 + cp.sum_squares(w), []),
    )


def lasso() -> Model:
    spellings = {
        "`LeastSquares`": lambda X, y: Composite(fb.L1(15.0), LeastSquares(X, y)),
        "`Scaled` to a mean": lambda X, y: Composite(fb.L1(0.05), Scaled(LeastSquares(X, y), 1 / 300)),
        "`SquaredL2` as g": lambda X, y: Composite(fb.L1(15.0), A=X, b=y, g=SquaredL2()),
    }
    return Model(
        _regression(),
        np.zeros(100),
        spellings,
        lambda w, X, y: (cp.sum_squares(X @ w - y) / 2 + 15 * cp.norm1(w), []),
    )


def elastic_net() -> Model:
    spellings = {
        "`ElasticNet`": lambda X, y: Composite(fb.ElasticNet(5.0, 2.0), LeastSquares(X, y)),
        "`L1` and `Smooth`": lambda X, y: Composite(fb.L1(5.0), Smooth(lambda w: _square(X @ w - y) + w @ w)),
    }
    return Model(
        _regression(),
        np.zeros(100),
        spellings,
        lambda w, X, y: (cp.sum_squares(X @ w - y) / 2 + 5 * cp.norm1(w) + cp.sum_squares(w), []),
    )


def nonnegative_least_squares() -> Model:
    spellings = {
        "`LeastSquares`": lambda X, y: Composite(fb.Orthant(), LeastSquares(X, y)),
        "its matrix as a function": lambda X, y: Composite(Box(0.0, None), LeastSquares(lambda w: X @ w, y)),
    }
    return Model(
        _regression(), np.zeros(100), spellings, lambda w, X, y: (cp.sum_squares(X @ w - y), [w >= 0])
    )


def svm() -> Model:
    """The dual of Crammer and Singer's machine for three classes."""
    r, count = np.random.default_rng(0), 100
    Y = np.eye(3)[r.integers(3, size=count)]
    X = r.standard_normal((count, 10)) + Y @ r.standard_normal((3, 10))

    def cost(X: Any, Y: Any) -> Smooth:
        return Smooth(lambda beta: _square(X.T @ (Y - beta)) + jnp.vdot(beta, Y))

    spellings = {
        "stored matrices": lambda X, Y: Composite(
            Tilted(Box(0.0, None), Y),
            LeastSquares(jnp.kron(X.T, jnp.eye(3)), (X.T @ Y).ravel()),
            A=jnp.kron(jnp.eye(count), jnp.ones(3)),
            b=1.0,
        ),
        "`Smooth`, sums as a function": lambda X, Y: Composite(
            Box(0.0, None), cost(X, Y), A=lambda beta: beta.sum(1), b=1.0
        ),
        "`Simplex(axis=1)`, a function": lambda X, Y: Composite(
            fb.Simplex(axis=1), Tilted(LeastSquares(lambda beta: X.T @ beta, X.T @ Y), Y)
        ),
    }

    def in_cvxpy(flat: Any, X: Any, Y: Any) -> tuple[Any, list[Any]]:
        beta = flat.reshape(Y.shape, order="C")
        return cp.sum_squares(X.T @ (Y - beta)) / 2 + flat @ Y.ravel(), [flat >= 0, beta.sum(1) == 1]

    return Model((X, Y), np.zeros(Y.shape), spellings, in_cvxpy)


def logistic() -> Model:
    """Sparse, with weights that sum to zero."""
    X, y = _regression(200, 50)
    row = {"A": np.ones(50), "b": 0.0}
    spellings = {
        "`Logistic`": lambda X, y: Composite(fb.L1(), fb.Logistic(X, y), **row),
        "`Smooth`": lambda X, y: Composite(
            fb.L1(), Smooth(lambda w: jnp.logaddexp(0, -y * (X @ w)).sum()), **row
        ),
    }
    return Model(
        (X, np.sign(y)),
        np.zeros(50),
        spellings,
        lambda w, X, y: (cp.logistic(-cp.multiply(y, X @ w)).sum() + cp.norm1(w), [w.sum() == 0]),
    )


def portfolio() -> Model:
    """Long only, with risk from 20 correlated factors and from each of 150 assets."""
    r = np.random.default_rng(0)
    F, C = r.standard_normal((150, 20)), np.cov(r.standard_normal((20, 60))) / 100
    own, gain = r.uniform(0.01, 0.1, 150), r.normal(0.05, 0.02, 150)
    spellings = {
        "`QP`": lambda F, C, own, gain: fb.QP(F @ C @ F.T + jnp.diag(own), -gain, A=np.ones(150), b=1, lb=0),
        "`Simplex` and `Smooth`": lambda F, C, own, gain: Composite(
            fb.Simplex(), Smooth(lambda x: (x @ F @ C @ (x @ F) + own @ x**2) / 2 - gain @ x)
        ),
        "`Quadratic` as g": lambda F, C, own, gain: Composite(
            fb.Simplex(), Tilted(SquaredL2(own), -gain), A=F.T, g=Quadratic(C)
        ),
    }

    def in_cvxpy(x: Any, F: Any, C: Any, own: Any, gain: Any) -> tuple[Any, list[Any]]:
        return (cp.quad_form(F.T @ x, C) + own @ x**2) / 2 - gain @ x, [x >= 0, x.sum() == 1]

    return Model((F, C, own, gain), np.zeros(150), spellings, in_cvxpy)


def controller() -> Model:
    """A double integrator over 30 periods."""
    F, H = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    b, weights = np.pad([F @ [3.0, 0]], ((0, 29), (0, 0))), {"u": 0.1, "x": 10.0}

    def with_cost(h: Any) -> Callable[..., Composite]:
        def problem(F: Any, H: Any, b: Any) -> Composite:
            def dynamics(v: Any) -> jax.Array:
                return v["x"] - jnp.pad(v["x"][:-1], ((1, 0), (0, 0))) @ F.T - v["u"] @ H.T

            return Composite(fb.SeparableSum({"u": Box(-1.0, 1.0), "x": Box(-5.0, 5.0)}), h, A=dynamics, b=b)

        return problem

    spellings = {
        "`LeastSquares`": with_cost(LeastSquares(lambda v: {k: weights[k] ** 0.5 * v[k] for k in v}, 0.0)),
        "`SeparableSum` of `SquaredL2`": with_cost(fb.SeparableSum(jax.tree.map(SquaredL2, weights))),
        "`Smooth`": with_cost(Smooth(lambda v: sum(weights[k] * _square(v[k]) for k in v))),
    }

    def in_cvxpy(v: Any, F: Any, H: Any, b: Any) -> tuple[Any, list[Any]]:
        u, x = v[:30].reshape((30, 1), order="C"), v[30:].reshape((30, 2), order="C")
        dynamics = x - np.eye(30, k=-1) @ x @ F.T - u @ H.T == b
        return 0.05 * cp.sum_squares(u) + 5 * cp.sum_squares(x), [dynamics, u >= -1, u <= 1, x >= -5, x <= 5]

    return Model((F, H, b), {"u": np.zeros((30, 1)), "x": np.zeros((30, 2))}, spellings, in_cvxpy)


def transport() -> Model:
    """Between two clouds of 24 points."""
    r, eye, ones = np.random.default_rng(0), scipy.sparse.eye(24), np.ones((1, 24))
    cost = ((r.random((24, 1, 2)) - r.random((24, 2))) ** 2).sum(-1)
    demand = r.multinomial(24 * 64, np.full(24, 1 / 24)) / 64
    sums = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)])
    spellings = {
        "a sparse matrix": lambda cost, demand: Composite(
            Box(0.0, None), fb.Linear(cost), A=sums, b=jnp.append(jnp.ones(24), demand)
        ),
        "`Smooth`, sums as a function": lambda cost, demand: Composite(
            fb.Orthant(),
            Smooth(lambda T: jnp.vdot(cost, T)),
            A=lambda T: (T.sum(1), T.sum(0)),
            b=(np.ones(24), demand),
        ),
        "`Tilted` `Simplex(axis=1)`": lambda cost, demand: Composite(
            Tilted(fb.Simplex(axis=1), cost), A=lambda T: T.sum(0), b=demand
        ),
    }
    return Model(
        (cost, demand),
        np.zeros((24, 24)),
        spellings,
        lambda T, cost, demand: (cost.ravel() @ T, [T >= 0, sums @ T == np.append(ones, demand)]),
    )


def total_variation() -> Model:
    """Denoising a signal of 500 samples."""
    r = np.random.default_rng(0)
    signal, jumps = np.repeat(r.standard_normal(10), 50) + 0.3 * r.standard_normal(500), fb.differences
    spellings = {
        "`LeastSquares`": lambda y: Composite(h=LeastSquares(lambda x: x, y), A=jumps, g=fb.L1()),
        "`Shifted` `SquaredL2` as h": lambda y: Composite(h=Shifted(SquaredL2(), y), A=jumps, g=fb.L1()),
        "the same as f": lambda y: Composite(Shifted(SquaredL2(), y), A=jumps, g=fb.L1()),
    }
    return Model((signal,), np.zeros(500), spellings, lambda x, y: (cp.sum_squares(x - y) / 2 + cp.tv(x), []))


def huber() -> Model:
    spellings = {
        "`Huber` as g": lambda X, y: Composite(A=X, b=y, g=fb.Huber(0.5)),
        "`Smooth`": lambda X, y: Composite(h=Smooth(lambda w: fb.Huber(0.5)(X @ w - y))),
    }
    return Model(
        _regression(200, 50), np.zeros(50), spellings, lambda w, X, y: (cp.huber(X @ w - y, 0.5).sum(), [])
    )


def quantile() -> Model:
    spellings = {
        "`Quantile` as g": lambda X, y: Composite(A=-X, b=-y, g=fb.Quantile(0.75)),
        "`Tilted` `L1`, a function": lambda X, y: Composite(
            A=lambda w: X @ w, b=y, g=Tilted(fb.L1(0.5), -0.25)
        ),
    }
    return Model(
        _regression(200, 20),
        np.zeros(20),
        spellings,
        lambda w, X, y: (cp.maximum(0.75 * (y - X @ w), 0.25 * (X @ w - y)).sum(), []),
    )


def projection() -> Model:
    """Onto a polyhedron with 60 faces."""
    r = np.random.default_rng(0)
    faces = {"b": 1.0, "g": Box(None, 0.0)}
    spellings = {
        "`QP`": lambda G, z: fb.QP(jnp.eye(40), -z, G=G, h=1.0),
        "`Shifted` `SquaredL2` as h": lambda G, z: Composite(h=Shifted(SquaredL2(), z), A=G, **faces),
        "`Shifted` `Quadratic` as f": lambda G, z: Composite(
            Shifted(Quadratic(jnp.eye(40)), z), A=G, **faces
        ),
    }
    data = r.standard_normal((60, 40)), 3 * r.standard_normal(40)
    return Model(data, np.zeros(40), spellings, lambda x, G, z: (cp.sum_squares(x - z), [G @ x <= 1]))


_REGRESSIONS = ridge, lasso, elastic_net, nonnegative_least_squares, huber, quantile, logistic
MODELS = {
    make.__name__: make
    for make in (*_REGRESSIONS, svm, portfolio, controller, transport, total_variation, projection)
}


def in_float32(model: Model) -> Model:
    data, start = jax.tree.map(np.float32, (model.data, model.start))
    return model._replace(data=data, start=start)


def cvxpy_problem(model: Model) -> tuple[cp.Problem, cp.Variable]:
    x = cp.Variable(sum(map(np.size, jax.tree.leaves(model.start))))
    cost, constraints = model.in_cvxpy(x, *map(np.float64, model.data))
    return cp.Problem(cp.Minimize(cost), constraints), x


def reference(model: Model) -> np.ndarray:
    """The flat solution, from Clarabel."""
    problem, x = cvxpy_problem(model)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value
