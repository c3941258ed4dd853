"""The answer does not depend on where the origin is, on units, on the order of entries or on the start.

Each problem is built around its solution from small integers, and rewritten with powers of two, so its
float32 data are exact. One program serves all rewritings of an algorithm.
"""

import functools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import fastfb_jax as fb
from fastfb_jax.engine.state import Algorithm

pytestmark = [
    pytest.mark.usefixtures("x64_off"),
    pytest.mark.filterwarnings("ignore::fastfb_jax.SolverWarning"),
]

SEEDS = range(3)
REPEATED = 2  # the last rows repeat the first, or are idle


class Path(NamedTuple):
    algorithm: Algorithm
    size: int
    options: dict
    error: float = 1e-4
    banded: bool = False


PATHS = {
    "pivots": Path(Algorithm.ACTIVE_SET, 10, {}),
    "pivots in float32": Path(Algorithm.ACTIVE_SET, 10, {"precision": "float32"}),
    "interior": Path(Algorithm.INTERIOR, 210, {}, banded=True),
    "ADMM and Newton": Path(Algorithm.FAST_FB, 66, {}),
    "matrix-free": Path(Algorithm.FAST_FB, 10, {"splitting": fb.PrimalDual(), "polish": False}, 1e-3),
}


def patterns(path):
    n = path.size
    band = abs(np.arange(n)[:, None] - np.arange(n)) <= (1 if path.banded else n)
    return band, np.vstack([band[::2], band[: 2 * REPEATED : 2]])


@functools.cache
def solver(name):
    path = PATHS[name]

    def problem(P, G, **vectors):
        if path.banded:
            P, G = (
                sparse.BCOO((matrix[places], np.argwhere(places)), shape=places.shape)
                for matrix, places in zip((P, G), patterns(path), strict=True)
            )
        return fb.QP(P, G=G, **vectors)

    return problem, jax.jit(lambda data, x0: fb.solve(problem(**data), x0, **path.options))


def solved(name, data, x0):
    return jax.device_get(solver(name)[1](*jax.tree.map(np.float32, (data, x0))))


def planted(path, rng):
    """A strictly convex QP and its solution."""
    (on_P, on_G), n = patterns(path), path.size
    P = np.triu(rng.integers(-1, 2, (n, n)) * on_P, 1)
    P = P + P.T + np.diag(abs(P + P.T).sum(1) + 1)
    G = rng.choice([-2, -1, 1, 2], on_G.shape) * on_G
    x, dual = rng.integers(-3, 4, n), rng.integers(0, 3, len(G)) * (np.arange(len(G)) < len(G) - REPEATED)
    mu = rng.choice([-2, 0, 0, 0, 0, 1], n)
    data = {"P": P, "q": -P @ x - dual @ G - mu, "G": G, "h": G @ x + (dual == 0), "offset": 0}
    return jax.tree.map(np.float64, data | {"lb": x - 2 * (mu >= 0), "ub": x + 2 * (mu <= 0)}), x


def rewritten(data, *, origin=0.0, cost=1.0, offset=0.0, rows=1.0, columns=1.0):
    """The problem in y = (x + origin)/columns."""
    P, G = data["P"], data["G"]
    origin, columns, rows = (
        np.broadcast_to(v, n) for v, n in ((origin, len(P)), (columns, len(P)), (rows, len(G)))
    )
    return {
        "P": cost * columns[:, None] * P * columns,
        "q": cost * columns * (data["q"] - P @ origin),
        "G": rows[:, None] * G * columns,
        "h": rows * (data["h"] + G @ origin),
        "lb": (data["lb"] + origin) / columns,
        "ub": (data["ub"] + origin) / columns,
        "offset": offset,
    }


def rewritings(path, data, rng):
    """Each with its start, and the map from its solution to x."""
    n, m = data["G"].shape[::-1]
    zero, same = np.zeros(n), lambda y: y
    origin, columns = rng.integers(-500, 500, n), 2.0 ** rng.integers(-10, 11, n)
    yield "origin", rewritten(data, origin=origin), zero, lambda y: y - origin
    yield "columns", rewritten(data, columns=columns), zero, lambda y: y * columns
    yield "rows", rewritten(data, rows=2.0 ** rng.integers(-10, 11, m)), zero, same
    yield "far start", data, 1e6 * rng.standard_normal(n), same
    for cost in (1e-12, 1e12):
        yield f"cost {cost}", rewritten(data, cost=cost), zero, same
    copied = np.r_[: m - REPEATED, :REPEATED]
    yield "repeated rows", data | {"G": data["G"][copied], "h": data["h"][copied]}, zero, same
    if not path.banded:
        order, turn = rng.permutation(n), rng.permutation(m)
        moved = {name: data[name][order] for name in ("q", "lb", "ub")} | {"h": data["h"][turn]}
        moved |= {"P": data["P"][order][:, order], "G": data["G"][turn][:, order]}
        yield "order", data | moved, zero, lambda y: y[np.argsort(order)]


@pytest.mark.parametrize("name", PATHS)
def test_a_rewritten_problem_has_the_same_solution(name):
    path = PATHS[name]
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        data, right = planted(path, rng)
        for change, given, x0, back in rewritings(path, data, rng):
            solution = solved(name, given, x0)
            assert solution.success, (seed, change)
            np.testing.assert_allclose(back(solution.x), right, atol=path.error, err_msg=f"{seed}, {change}")
    report = fb.explain(solver(name)[0](**jax.tree.map(np.float32, given)), solution, **path.options)
    assert path.algorithm.value in report


@pytest.mark.parametrize("name", PATHS)
def test_the_units_and_the_constant_of_the_objective_change_no_step(name):
    for seed in SEEDS:
        data, right = planted(PATHS[name], np.random.default_rng(seed))
        first = solved(name, data, 0 * right)
        for change in ({"cost": 2.0**-40}, {"cost": 2.0**40}, {"offset": 1e15}):
            solution = solved(name, rewritten(data, **change), 0 * right)
            assert (solution.status, solution.iterations) == (first.status, first.iterations), (seed, change)
            np.testing.assert_allclose(solution.x, first.x, atol=1e-6)


def differences(path, rng, width, bound):
    """An LP in which x₀ − x₁ lies between 5 and 5 + `width`, while both run up to a bound."""
    data, _ = planted(path, rng)
    pair = np.eye(path.size)[0] - np.eye(path.size)[1]
    G, h = data["G"] * (np.arange(path.size) > 1), data["h"] + 20
    G[0], G[-REPEATED], h[0], h[-REPEATED] = pair, -pair, 5 + width, -5
    lb, ub = (np.r_[end, end, data[name][2:]] for name, end in (("lb", 0), ("ub", bound)))
    return data | {"P": 0 * data["P"], "q": np.r_[-1, -2, data["q"][2:]], "G": G, "h": h, "lb": lb, "ub": ub}


@pytest.mark.parametrize("name", PATHS)
def test_a_large_x_excuses_no_conflict(name):
    for seed, bound in enumerate([1e2, 1e4, 1e6, 1e8, np.inf]):
        data = differences(PATHS[name], np.random.default_rng(seed), -0.01, bound)
        status = solved(name, data, 0 * data["q"]).status
        # First-order steps would have to walk to the bound.
        assert status == fb.Status.INFEASIBLE or (status == fb.Status.MAX_ITER and name == "matrix-free"), (
            bound
        )


@pytest.mark.parametrize("name", PATHS)
def test_a_start_far_along_a_free_direction_costs_no_digits(name):
    for seed, distance in enumerate([1e3, 1e5, 1e7, 1e9]):
        data = differences(PATHS[name], np.random.default_rng(seed), 0.3, np.inf)
        data["q"][:2] = -1, 1
        solution = solved(name, data, distance * (np.arange(len(data["q"])) < 2))
        # In float32, a solution that is not unique cannot be told from one that is barely determined.
        assert solution.success or name == "pivots in float32", distance
        assert solution.x[0] - solution.x[1] == pytest.approx(5.3, abs=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize("name", [name for name in PATHS if name != "matrix-free"])
def test_a_point_that_float32_cannot_hold_is_not_called_solved(name):
    for seed, (bound, fits) in enumerate([(1e3, True), (1e7, False)]):
        data = differences(PATHS[name], np.random.default_rng(seed), 0.3, bound)
        data["h"][-REPEATED] = -5.2
        solution = solved(name, data, 0 * data["q"])
        assert solution.success == fits, bound
        np.testing.assert_allclose(solution.x[:2], [bound, bound - 5.2], rtol=1e-6)


def test_a_fit_that_float32_cannot_hold_is_not_called_solved():
    fit = fb.LeastSquares(jnp.array([[1.0, -1.0]]), jnp.array([0.3]))
    solve = jax.jit(lambda least, x0: fb.solve(fb.Composite(fb.Box(least, None), fit), x0))
    near = solve(0.0, jnp.full(2, 1e7))
    assert near.success and near.x[0] - near.x[1] == pytest.approx(0.3, abs=1e-6)
    far = solve(1e7, jnp.zeros(2))
    assert far.status == fb.Status.MAX_ITER
    assert "move the origin" in fb.explain(fb.Composite(fb.Box(1e7, None), fit), far, max_iter=10_000)


@pytest.mark.slow
def test_a_rewritten_wide_lasso_has_the_same_solution():
    """The working set. B's last rows make Bᵀ·misfit the subgradient of a chosen x."""
    solve = jax.jit(lambda B, c, weight, x0: fb.solve(fb.Composite(fb.L1(weight), fb.LeastSquares(B, c)), x0))
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        B, misfit = rng.integers(-3, 4, (128, 2048)).astype(float), rng.choice([-1.0, 1.0], 128)
        pull, right = misfit @ B, np.zeros(2048)
        support = np.argsort(-abs(pull))[:12]
        right[support] = np.sign(pull[support]) * rng.integers(1, 5, 12)
        weight = np.where(right != 0, abs(pull), abs(pull).max())
        c, units, order = B @ right + misfit, 2.0 ** rng.integers(-10, 11, 2048), rng.permutation(2048)
        cases = [
            *(((root * B, root * c, root**2 * weight, 0 * right), 1, ...) for root in (2.0**-20, 2.0**20)),
            ((B * units, c, weight * units, 0 * right), units, ...),
            ((B[::-1, order], c[::-1], weight[order], 0 * right), 1, order),
            ((B, c, weight, 1e6 * (rng.random(2048) < 0.01)), 1, ...),
        ]
        for data, unit, entries in cases:
            solution = solve(*map(np.float32, data))
            assert solution.success
            np.testing.assert_allclose(solution.x * unit, right[entries], atol=1e-5)
    problem = fb.Composite(fb.L1(np.float32(weight)), fb.LeastSquares(np.float32(B), np.float32(c)))
    assert Algorithm.WORKING_SET.value in fb.explain(problem, solution)


def searches(budget):
    """The best split of an effort that lowers each of three risks exponentially."""
    rates = np.array([0.25, 1, 2])
    level = (np.sum(np.log(rates) / rates) - budget) / np.sum(1 / rates)
    return rates, (np.log(rates) - level) / rates


@pytest.mark.slow
def test_an_objective_that_is_tiny_by_nature_is_minimised():
    y, budget, rates = cp.Variable(3), cp.Parameter(), searches(0)[0]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(-cp.multiply(rates, y)))), [cp.sum(y) == budget, y >= 0])

    @jax.jit
    def direct(budget, constant):
        risk = fb.Smooth(lambda y: constant + jnp.sum(jnp.exp(-np.float32(rates) * y)))
        return fb.solve(fb.Composite(fb.Simplex(budget), risk), jnp.zeros(3))

    for budget.value in (10.0, 80.0, 130.0):
        problem.solve(solver=fb.CvxpySolver())
        solution = direct(float(budget.value), 1e6)
        assert problem.status == "optimal" and solution.success
        for found in (y.value, solution.x):
            np.testing.assert_allclose(found, searches(budget.value)[1], rtol=1e-3)


def test_a_given_tolerance_is_the_contract():
    """x is not unique, which float32 arithmetic cannot tell from its being barely determined."""
    problem = fb.QP(None, jnp.ones(2), G=-jnp.ones((1, 2)), h=-1.0, lb=-1.0, ub=2.0)
    solution = fb.solve(problem, tol=1e-4, precision="float32", polish=False)
    assert solution.success and solution.residual <= 1e-4
    assert solution.x.sum() == pytest.approx(1, abs=1e-3)
