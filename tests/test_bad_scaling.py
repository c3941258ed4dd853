"""Answers and gradients on badly scaled float32 data, against closed forms and float64 references."""

import functools
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer

import fastfb_jax as fb
from tests.problems import clarabel

pytestmark = pytest.mark.usefixtures("x64_off")

PRECISIONS = pytest.mark.parametrize("precision", [None, "float32"])
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def quietly(problem, *start, **options):
    with warnings.catch_warnings(action="ignore", category=fb.SolverWarning):
        return fb.solve(problem, *start, **options)


def filtered(wish, rows, limits, price, curvature, cost, row_units, far, precision):
    """The point nearest to a wish under two soft limits, beside a third variable that is held far away."""
    P = cost * jnp.diag(jnp.array([1, 1, 1, curvature, curvature]))
    q = cost * jnp.array([-wish[0], -wish[1], 0, price, price])
    G = row_units[:, None] * jnp.hstack([rows, jnp.zeros((2, 1)), -jnp.eye(2)])
    lb = jnp.array([-jnp.inf, -jnp.inf, far, 0, 0])
    solution = fb.solve(fb.QP(P, q, G=G, h=row_units * limits, lb=lb), precision=precision)
    return solution.x[:2], solution


def filtering(seed):
    """The arguments of `filtered`, its solution and its Jacobian in the wish."""
    rng = np.random.default_rng(seed)
    angles = rng.uniform(0, 2 * np.pi) + np.array([0, rng.uniform(0.5, 2.5)])
    rows, x = np.column_stack([np.cos(angles), np.sin(angles)]), rng.uniform(0.5, 1, 2)
    binding = np.arange(2) < seed % 3
    wish, limits = x + (binding * rng.uniform(0.2, 1, 2)) @ rows, rows @ x + ~binding * rng.uniform(0.2, 1, 2)
    weight, ridge = 10 ** rng.uniform(6, 12), rng.choice([0, 10 ** rng.uniform(-18, -8)])
    price, curvature = (weight, ridge) if seed % 2 else (0.0, weight)
    units = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-6, 6, 2), 10 ** rng.uniform(0, 8)
    along = np.eye(2) - np.linalg.pinv(rows[binding]) @ rows[binding]
    return (wish, rows, limits, price, curvature, *units), x, along


@pytest.mark.quick
@PRECISIONS
def test_one_large_cost_bound_or_scale_excuses_nothing_else(precision):
    arguments, x, along = jax.tree.map(lambda *parts: np.stack(parts), *map(filtering, range(120)))
    with_jacobian = jax.jacrev(functools.partial(filtered, precision=precision), has_aux=True)
    jacobian, solution = jax.device_get(jax.jit(jax.vmap(with_jacobian))(*arguments))
    solved = solution.success
    assert (solved | (solution.status == fb.Status.MAX_ITER)).all()
    assert solved.mean() >= (0.8 if precision else 1)
    assert_allclose(solution.x[solved, :2], x[solved], atol=1e-2 if precision else 2e-5)
    assert_allclose(jacobian[solved], along[solved], atol=1e-2 if precision else 1e-4)


solve_from = jax.jit(lambda problem, start: fb.solve(problem, warm_start=start))


@pytest.mark.quick
@given(generators, st.integers(0, 30))
def test_unbounded_multipliers_excuse_nothing(rng, exponent):
    """A row holds x₂ at its bound, so their two multipliers can grow together without end."""
    wish = np.float32([*rng.uniform(1, 2, 2), 0])
    problem = fb.QP(jnp.eye(3), -wish, A=[0.0, 0.0, 1.0], b=0.0, lb=0.0)
    blank = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), jax.eval_shape(fb.solve, problem))
    dual = jax.tree.map(lambda v: v + np.float32(10.0**exponent), blank.dual)
    solution = solve_from(problem, blank.replace(x=wish / 2, dual=dual))
    assert solution.success
    assert_allclose(solution.x, wish, atol=1e-5)


@pytest.mark.parametrize("kind", ["smooth", "inclusion", "resolvent"])
def test_unbounded_multipliers_excuse_nothing_beside_a_general_map(kind):
    wish, coupling = np.float32([1.3, 1.7, 0]), np.float32([[1, 0.99, 0], [0.99, 1, 0], [0, 0, 1]])
    h, row = lambda z: (z - wish) @ coupling @ (z - wish) / 2, {"A": [0.0, 0.0, 1.0], "b": 0.0}
    problem = {
        "smooth": fb.Composite(fb.Box(0.0, None), fb.Smooth(h), **row),
        "inclusion": fb.Inclusion(fb.Box(0.0, None), jax.grad(h), **row),
        "resolvent": fb.Inclusion(lambda z, step: jnp.maximum(z, 0), jax.grad(h), **row),
    }[kind]
    blank = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), jax.eval_shape(fb.solve, problem, wish))
    solution = fb.solve(problem, warm_start=blank.replace(x=wish / 2, dual=np.float32([1e16])))
    assert solution.success
    assert_allclose(solution.x, wish, atol=1e-4)


def soft_mpc(ridge, units):
    """A chain of masses, whose dynamics have entries down to 1e-16, with priced limits on its states."""
    masses, horizon = 5, 8
    n = 2 * masses
    flow = np.zeros((n + 1, n + 1))
    flow[:masses, masses:n], flow[masses, n] = np.eye(masses), 1
    flow[masses:n, :masses] = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    F, push = np.split(scipy.linalg.expm(0.05 * flow)[:n], [n], axis=1)
    k, steps = n * horizon, np.eye(horizon)
    A = np.hstack([np.eye(k) - np.kron(np.eye(horizon, k=-1), F), -np.kron(steps, push), np.zeros((k, k))])
    G = np.block([[sign * np.eye(k), np.zeros((k, horizon)), -np.eye(k)] for sign in (1, -1)])
    sizes, d = [k, horizon, k], units(2 * k + horizon)
    return d, {
        "P": np.diag(np.repeat([3, 0.1, ridge], sizes) * d**2),
        "q": np.repeat([0, 0, 1e4], sizes) * d,
        "A": A * d,
        "b": np.pad(F @ np.linspace(-1.2, 1.2, n), (0, k - n)),
        "G": G * d,
        "h": np.ones(2 * k),
        "lb": np.repeat([-np.inf, -np.inf, 0], sizes),
    }


@pytest.mark.parametrize("orders", [0, 3])
@pytest.mark.parametrize("ridge", [0, 1e-9, 1e-16])
def test_a_tiny_ridge_on_a_linear_cost_changes_nothing(ridge, orders):
    plain = soft_mpc(0, np.ones)[1]
    x = cp.Variable(len(plain["q"]))
    cost = np.diag(plain["P"]) @ cp.square(x) / 2 + plain["q"] @ x
    clarabel(cost, [plain["A"] @ x == plain["b"], plain["G"] @ x <= 1, x[plain["lb"] == 0] >= 0], tol=1e-12)
    d, data = soft_mpc(ridge, lambda n: 10 ** np.random.default_rng(0).uniform(-orders, orders, n))
    assert_allclose(d * fb.solve(fb.QP(**data), max_iter=5000).x, x.value, atol=1e-3)


def test_two_rows_that_share_a_slack_with_a_tiny_ridge_keep_their_derivative():
    """min ½‖u − wish‖² + s with ±u₀ + 1 ≤ s − u₁, whose solution has u₀ = 0 and u₁ = wish₁ − 1."""

    def solved(wish):
        P, G = np.diag([1, 1, 1e-20]), np.array([[1.0, 1, -1], [-1, 1, -1]])
        return fb.solve(fb.QP(P, jnp.append(-wish, 1), G=G, h=-1.0)).x

    assert_allclose(jax.jacrev(solved)(jnp.array([0.3, 0.4])), [[0, 0], [0, 1], [0, 1]], atol=1e-6)


def test_the_gradient_of_a_regression_on_raw_features():
    X, labels = load_breast_cancer(return_X_y=True)
    X = np.float64(np.float32(np.column_stack([X, np.ones(len(X))])))
    penalised = np.arange(31) < 30

    def fit(weight):
        return fb.solve(fb.Composite(fb.L1(weight * penalised), fb.Logistic(X, labels)), throw=True).x

    x, slope = map(np.float64, jax.jvp(fit, (2.0,), (1.0,)))
    # Newton's method on the support, and the optimality of the rest.
    kept, exact = x != 0, x.copy()
    sign = (np.sign(x) * penalised)[kept]
    for _ in range(5):
        chance = scipy.special.expit(X @ exact)
        hessian = (X[:, kept].T * chance * (1 - chance)) @ X[:, kept]
        exact[kept] -= np.linalg.solve(hessian, (chance - labels) @ X[:, kept] + 2 * sign)
    assert (abs((chance - labels) @ X[:, ~kept]) < 2).all()
    assert_allclose(x, exact, rtol=1e-4)
    assert_allclose(slope[kept], -np.linalg.solve(hessian, sign), rtol=1e-3)


@pytest.mark.parametrize("small", [2e-4, 1e-9])
def test_nearly_parallel_equalities_are_feasible(small):
    problem = fb.QP(np.eye(2), np.zeros(2), A=[[2, 0], [2, small]], b=[2, 5])
    solution = quietly(problem)
    assert solution.success or (small < 1e-6 and solution.status == fb.Status.MAX_ITER)
    assert not solution.success or np.allclose(solution.x, [1, 3 / small], rtol=1e-4)


@pytest.mark.parametrize("x64", [False, True])
@given(generators)
def test_an_equality_repeated_as_a_rounded_inequality(x64, rng):
    A, q, b = rng.normal(size=(2, 6)), rng.normal(size=6), rng.normal(size=2)
    factor = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 2)
    data = {"A": A, "b": b, "G": factor * A[:1], "h": factor * b[:1]}
    with jax.enable_x64(x64):
        solution = fb.solve(fb.QP(np.eye(6), q, **{name: value.round(8) for name, value in data.items()}))
    assert solution.iterations <= 500
    assert_allclose(solution.x, -q + np.linalg.pinv(A) @ (b + A @ q), atol=1e-5)


def test_a_real_conflict_is_not_forgiven_beside_a_large_offset():
    with jax.enable_x64(True):
        problem = fb.QP(np.eye(2), np.full(2, -1e7), A=[1, -1], b=0.0, G=[1, -1], h=-1.0)
        assert not quietly(problem, max_iter=2000).success


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_direction_is_a_ray_only_if_it_descends_by_more_than_rounding(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(40, 12))
    P, q = root @ root.T, root @ rng.normal(size=12)
    assert_allclose(P @ np.float64(fb.solve(fb.QP(P, q)).x), -q, atol=1e-4)
    assert quietly(fb.QP(P, q + 1)).status == fb.Status.UNBOUNDED


@PRECISIONS
def test_a_large_float32_solve_with_a_small_residual_and_a_large_error_is_not_solved(precision):
    n = 4500
    P = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    for seed in range(3 if precision is None else 1):
        x = np.random.default_rng(seed).normal(size=n) + np.sin(np.linspace(0, np.pi, n))
        solution = quietly(fb.QP(P, -P @ x), precision=precision, splitting=fb.PrimalDual(), polish=False)
        assert solution.residual <= 1e-5 and abs(solution.x - x).max() > 0.05 * abs(x).max()
        assert solution.status == fb.Status.MAX_ITER


@pytest.mark.quick
def test_singular_and_regular_instances_share_a_batch():
    """The derivative is −1/curvature however small that is, and least squares where it is zero."""

    def solved(q, curvature):
        P = jnp.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]]) + jnp.diag(jnp.array([curvature, 0, 0]))
        return fb.solve(fb.QP(P, q)).x

    curvatures = jnp.array([1.0, 0.0, 2.0**-20, 0.0])
    found = jax.vmap(jax.jacrev(solved), (None, 0))(jnp.array([1.0, 1.0, 2.0]), curvatures)
    for jacobian, c in zip(found, curvatures.tolist(), strict=True):
        assert_allclose(
            jacobian, -np.linalg.pinv([[1 + c, 1, 0], [1, 1, 0], [0, 0, 1]]), rtol=1e-5, atol=1e-6
        )


@pytest.mark.parametrize("g", [fb.L1(50.0), fb.L1(50.0, nonnegative=True), fb.Box(-0.01, 0.01)], ids=range(3))
def test_the_objective_is_the_value_at_the_returned_point(g):
    y, D = np.random.default_rng(0).normal(size=60), np.diff(np.eye(60), 2, axis=0)
    solution = quietly(fb.Composite(h=fb.LeastSquares(np.eye(60), y), A=D, g=g), max_iter=10, polish=False)
    x = np.float64(solution.x)
    bends = np.maximum(D @ x, 0) if getattr(g, "nonnegative", False) else abs(D @ x)
    assert not solution.success
    assert_allclose(
        solution.objective, np.sum((x - y) ** 2) / 2 + getattr(g, "weight", 0) * bends.sum(), rtol=1e-6
    )


@pytest.mark.parametrize("n", [4, 150])
def test_negative_sparse_indices_count_from_the_end(n):
    at, x = np.arange(n), np.linspace(1, 2, n)
    indices = np.concatenate([np.column_stack([at, at]), np.column_stack([at - n, at - 1]), [[n, 0]]])
    B = sparse.BCOO((jnp.append(jnp.repeat(jnp.array([3.0, 1.0]), n), 0), indices), shape=(n, n))
    assert_allclose(fb.solve(fb.Composite(h=fb.LeastSquares(B, 3 * x + np.roll(x, 1)))).x, x, rtol=1e-6)
