"""Interior-point solves under `jit`, with float32 data and no rescue, against closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.large_problems.programmes import transport
from benchmarks.public import problems as public
from fastfb_jax.engine.interior import choice
from tests.problems import data_folder

pytestmark = pytest.mark.usefixtures("x64_off")


def with_slopes(function, values):
    """The value at each scale, and its derivative in the logarithm of the scale."""
    both = jax.jit(jax.vmap(lambda scale: jax.jvp(function, (scale,), (scale,))))
    return both(jnp.asarray(values, "float32"))


def layer_of(objective, constraints, parameter, variable):
    layer = fb.cvxpy_layer(cp.Problem(cp.Minimize(objective), constraints), [parameter], [variable])
    return lambda value: layer(value)[0]


@pytest.mark.slow
def test_reciprocals_on_a_budget_of_any_size():
    x, budget, budgets = cp.Variable(3), cp.Parameter(nonneg=True), np.array([1e-7, 1e-4, 1, 1e6, 1e9])
    layer = layer_of(np.array([1, 16, 25]) @ cp.inv_pos(x), [cp.sum(x) == budget], budget, x)
    for found in with_slopes(layer, budgets):
        assert_allclose(found, np.outer(budgets, [0.1, 0.4, 0.5]), rtol=1e-5)


@pytest.mark.slow
def test_the_reciprocal_of_a_product_of_any_size():
    x, budget, budgets = cp.Variable(2), cp.Parameter(nonneg=True), np.array([1e-4, 0.02, 1e4])
    for found in with_slopes(layer_of(cp.inv_prod(x), [x[0] + 5 * x[1] == budget], budget, x), budgets):
        assert_allclose(found, np.outer(budgets, [0.5, 0.1]), rtol=1e-5)


@pytest.mark.quick
def test_exponentials_of_any_size():
    """Effort is shared among three searches. The objective runs from 1e-23 to 1e19."""
    rates, efforts = np.array([0.25, 1, 2]), np.array([300, 130, 10, -90, -230])
    y, effort = cp.Variable(3), cp.Parameter()
    layer = layer_of(cp.sum(cp.exp(-cp.multiply(rates, y))), [cp.sum(y) == effort], effort, y)
    shares = 1 / rates / np.sum(1 / rates)
    found, slopes = with_slopes(layer, efforts)
    right = np.log(rates) / rates + np.outer(efforts - np.sum(np.log(rates) / rates), shares)
    assert_allclose(found, right, rtol=1e-5)
    assert_allclose(slopes, np.outer(efforts, shares), rtol=1e-4)


@pytest.mark.slow
def test_an_optimum_of_zero_in_a_rotated_cone():
    x, t, target = cp.Variable(2), cp.Variable(), cp.Parameter()
    layer = layer_of(t + cp.abs(x[1]), [cp.sum_squares(x - target * np.array([1, 0])) <= t], target, x)
    targets = np.array([1.0, 30.0, 0.01])
    for found in with_slopes(layer, targets):
        assert_allclose(found / targets[:, None], [[1, 0]] * 3, atol=1e-5)


@pytest.mark.slow
def test_a_precision_matrix_with_variances_over_many_decades():
    """With zeros between two groups, it is the inverse of each group's covariance."""
    samples = np.random.default_rng(0).normal(size=(30, 6))
    covariance = jnp.asarray(samples.T @ samples / 30, "float32")

    def scaled(solve):
        def precision(spread):
            units = spread ** jnp.linspace(-0.25, 0.25, 6)
            return solve(covariance * jnp.outer(units, units) + jnp.eye(6)) * jnp.outer(units + 1, units + 1)

        return with_slopes(precision, [2, 1e6, 1e10])

    found = scaled(lambda S: fb.solve(fb.Composite(fb.LogDet(), fb.Linear(S), A=lambda X: X[:3, 3:])).x)
    right = scaled(
        lambda S: jax.scipy.linalg.block_diag(jnp.linalg.inv(S[:3, :3]), jnp.linalg.inv(S[3:, 3:]))
    )
    for ours, theirs in zip(found, right, strict=True):
        assert_allclose(ours, theirs, atol=2e-5)


@pytest.mark.parametrize("spelling", ["direct", "cones"])
@pytest.mark.slow
def test_entropic_transport_with_tiny_entries(spelling):
    rng, sums = (
        np.random.default_rng(0),
        np.r_[np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))],
    )
    costs, masses = rng.uniform(size=25), np.r_[rng.dirichlet(np.ones(5)), rng.dirichlet(np.ones(5))]
    plan, sharpness = cp.Variable(25), cp.Parameter()
    # The factor changes only a constant, and keeps the entropy in its cones.
    entropy = cp.sum(cp.entr(2 * plan)) / 2
    layer = layer_of(sharpness * (costs @ plan) - entropy, [sums @ plan == masses], sharpness, plan)

    def direct(sharpness):
        return fb.solve(fb.Composite(fb.NegativeEntropy(), fb.Linear(sharpness * costs), A=sums, b=masses)).x

    def by_sinkhorn(sharpness):
        logs = -sharpness * costs.reshape(5, 5)
        for _ in range(2000):
            logs += (np.log(masses[:5]) - scipy.special.logsumexp(logs, 1))[:, None]
            logs += np.log(masses[5:]) - scipy.special.logsumexp(logs, 0)
        return np.exp(logs).ravel()

    found, slopes = with_slopes(direct if spelling == "direct" else layer, [60.0])
    above, below = by_sinkhorn(60.006), by_sinkhorn(59.994)
    assert above.min() < 1e-20
    assert_allclose(found[0], (above + below) / 2, atol=2e-7)
    assert_allclose(slopes[0], (above - below) / 2e-4, atol=1e-6)


@pytest.mark.slow
def test_a_log_barrier_spends_a_budget_in_proportion_to_its_weights():
    weights, prices, budgets = np.logspace(-2, 2, 12), np.linspace(1, 2, 12), np.array([1e-6, 1, 1e6])
    problem = lambda budget: fb.Composite(fb.LogBarrier(weights), A=prices[None], b=budget)  # noqa: E731
    for found in with_slopes(lambda budget: fb.solve(problem(budget)).x, budgets):
        assert_allclose(found, np.outer(budgets, weights / weights.sum() / prices), rtol=1e-5)
    assert "Interior-point steps" in fb.explain(problem(1.0), fb.solve(problem(1.0)))


@pytest.mark.quick
def test_a_log_barrier_without_an_interior_is_not_solved():
    def status(first):
        rows = {"A": np.array([[1.0, 0, 0], [1, 1, 1]]), "b": jnp.array([first, 1])}
        return fb.solve(fb.Composite(fb.LogBarrier(), **rows)).status

    assert jax.jit(jax.vmap(status))(jnp.array([0, 1e-6])).tolist() == [fb.Status.MAX_ITER, fb.Status.SOLVED]


@pytest.mark.slow
def test_power_cones_give_the_demand_of_cobb_and_douglas():
    def demand(alpha):
        g = fb.SeparableSum([fb.PowerCone(alpha), fb.Box(None, 1e3)])
        rows = lambda v: [v, jnp.array([1e-3, 1e2, 0]) @ v]  # noqa: E731
        return fb.solve(fb.Composite(h=fb.Linear(jnp.array([0, 0, -1.0])), A=rows, g=g)).x[:2]

    alphas = np.array([0.05, 0.3, 0.9])
    found, slopes = with_slopes(demand, alphas)
    assert_allclose(found, np.c_[1e6 * alphas, 10 * (1 - alphas)], rtol=1e-5)
    assert_allclose(slopes, np.c_[1e6 * alphas, -10 * alphas], rtol=1e-4)


@pytest.mark.quick
def test_cones_prove_that_there_is_no_solution():
    """The rows are exp(x) ≤ z, z ≤ most, x ≥ least and t ≥ 0, and the objective is z + price·t."""

    def status(most, least, price):
        A = np.array([[1, 0, 0], [0, 0, 0], [0, 1, 0], [0, -1, 0], [1, 0, 0], [0, 0, 1.0]])
        g = fb.SeparableSum([fb.ExponentialCone(), fb.Orthant()])
        b = [jnp.array([0, -1.0, 0]), jnp.array([-most, least, 0])]
        problem = fb.Composite(
            h=fb.Linear(jnp.array([0, 1, price])), A=lambda v: jnp.split(A @ v, 2), b=b, g=g
        )
        return fb.solve(problem).status

    cases = {
        (2.7, 1, 1): fb.Status.INFEASIBLE,
        (-1, -5, 1): fb.Status.INFEASIBLE,
        (2.7, 1, -1): fb.Status.INFEASIBLE,
        (2.8, 1, -1): fb.Status.UNBOUNDED,
        (2.8, 1, 1): fb.Status.SOLVED,
        (1e9, 17, 1): fb.Status.SOLVED,
    }
    assert jax.jit(jax.vmap(status))(*np.float32(list(cases)).T).tolist() == list(cases.values())


@pytest.mark.parametrize(("folder", "file"), [("netlib_infeasible", "pang.mps"), ("formats", "gas11.mps")])
def test_an_auxiliary_problem_decides_what_the_iterates_leave_open(folder, file):
    data_folder(folder)
    with jax.enable_x64(True):
        solution = jax.jit(fb.solve)(public.load(folder, file))
    assert fb.Status(int(solution.status)).name.lower() == public.references(folder)[file].status


@pytest.mark.parametrize(
    ("folder", "file"),
    [
        pytest.param("maros_meszaros", "QPCSTAIR.mat", id="no interior", marks=pytest.mark.slow),
        pytest.param("netlib", "tuff.mps.gz", id="degenerate", marks=pytest.mark.slow),
        pytest.param("netlib", "lotfi.mps.gz", id="a ray of small slope"),
    ],
)
def test_hard_problems_are_decided_whatever_the_last_digits_of_their_costs(folder, file):
    data_folder(folder)
    problem, rng = public.load(folder, file), np.random.default_rng(2)
    data, solve = public.arrays(problem), jax.jit(fb.solve)
    x, q = cp.Variable(len(data.q)), cp.Parameter(len(data.q))
    values, lower, upper = cp.hstack([data.A @ x, x]), np.r_[data.lower, data.lb], np.r_[data.upper, data.ub]
    below, above = np.isfinite(lower), np.isfinite(upper)
    curved = cp.quad_form(x, data.P, assume_PSD=True) / 2 if data.P.nnz else 0
    rows = [values[below] >= lower[below], values[above] <= upper[above]]
    reference = cp.Problem(cp.Minimize(q @ x + curved), rows)
    for _ in range(40):
        q.value = data.q * (1 + 1e-3 * rng.normal(size=q.size))
        best = reference.solve("CLARABEL" if data.P.nnz else "SCIPY")
        with jax.enable_x64(True):
            solution = solve(problem.replace(q=q.value))
        assert fb.Status(int(solution.status)).name.lower() == reference.status.replace("optimal", "solved")
        if solution.success:
            x.value = np.asarray(solution.x)
            assert_allclose(reference.objective.value, best, rtol=1e-6)


@pytest.mark.parametrize(
    ("file", "share", "rescue"),
    [
        ("tuff", 1e-3, None),
        pytest.param("agg3", 1e-3, None, marks=pytest.mark.slow),
        pytest.param("forplan", 1e-4, None, marks=pytest.mark.slow),
        pytest.param("sc205", 1e-4, True, marks=pytest.mark.slow),
    ],
)
def test_bounds_that_are_loosened_a_little_leave_an_lp_solved(file, share, rescue):
    """Zeros become tiny data, so the rows must hold far more accurately than the columns."""
    data_folder("netlib")
    problem, rng = public.load("netlib", f"{file}.mps.gz"), np.random.default_rng(0)
    data, solve = public.arrays(problem), jax.jit(lambda problem: fb.solve(problem, tol=1e-6, rescue=rescue))
    rows = scipy.optimize.LinearConstraint(data.A, data.lower, data.upper)
    for _ in range(8):
        lb = data.lb - share * rng.random(len(data.q)) * (abs(data.lb) + 0.01) * (data.lb < data.ub)
        with jax.enable_x64(True):
            solution = solve(problem.replace(lb=lb))
        assert solution.success
        best = scipy.optimize.milp(data.q, constraints=rows, bounds=(lb, data.ub)).fun
        assert_allclose(data.q @ np.asarray(solution.x), best, rtol=1e-5)


def test_an_unstable_system_gets_no_lyapunov_function():
    """Rounding the data can admit a huge X, in whose entries float32 loses the right-hand side."""
    rng, A, X = np.random.default_rng(0), cp.Parameter((6, 6)), cp.Variable((6, 6), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [A.T @ X + X @ A << -np.eye(6), X >> 0])
    solve = jax.jit(jax.vmap(fb.cvxpy_layer(problem, [A], [X]).solve))
    matrices = rng.normal(size=(100, 6, 6))
    marginal = matrices - np.linalg.eigvals(matrices).real.max(1)[:, None, None] * np.eye(6)
    assert not solve(np.float32(marginal + 0.3 * np.eye(6))).success.any()
    stable = np.float32(marginal - 0.1 * np.eye(6))
    found = solve(stable)
    assert found.success.all()
    traces = [np.trace(scipy.linalg.solve_continuous_lyapunov(np.float64(a.T), -np.eye(6))) for a in stable]
    assert_allclose(found.objective, traces, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_geometric_programs_with_terms_over_many_decades_are_decided():
    rng, A, b, x = np.random.default_rng(0), cp.Parameter((30, 8)), cp.Parameter(30), cp.Variable(8)
    cost, *rows = (cp.log_sum_exp((A @ x + b)[part]) for part in (slice(20), slice(20, 25), slice(25, 30)))
    problem = cp.Problem(cp.Minimize(cost), [*(row <= 0 for row in rows), cp.abs(x) <= 20])
    data = np.float32(rng.normal(size=(400, 30, 8))), np.float32(7 * rng.normal(size=(400, 30)) - 2)
    found = jax.jit(jax.vmap(fb.cvxpy_layer(problem, [A, b], [x]).solve))(*data)
    best = []
    for A.value, b.value in zip(*data, strict=True):
        best.append(problem.solve("CLARABEL"))
    feasible = np.isfinite(best)
    assert not feasible.all()
    assert np.array_equal(found.status, np.where(feasible, fb.Status.SOLVED, fb.Status.INFEASIBLE))
    assert_allclose(np.asarray(found.objective)[feasible], np.array(best)[feasible], atol=1e-4)


def assert_is_optimal(lp, cost, solution):
    assert solution.success
    assert_allclose(cost @ solution.x, scipy.optimize.linprog(cost, A_eq=lp.A, b_eq=lp.b).fun, rtol=1e-6)


def test_a_near_warm_start_that_newton_steps_cannot_finish_is_solved():
    """Breaking the ties of an LP moves its solution far, while the old one's residual stays tiny."""
    lp, rng = transport(500), np.random.default_rng(0)
    tied, solve = np.round(lp.cost), jax.jit(lambda q, last: lp.solve((lp.data[0], q), lp.b, warm_start=last))
    last = solve(tied, fb.cold_start(fb.QP(None, tied, A=lp.matrix, b=lp.b, lb=0.0, ub=lp.upper)))
    for change in (1e-6, 1e-5, 1e-4):
        cost = np.float32(tied * (1 + change * rng.normal(size=len(tied))))
        solution = solve(cost, last)
        assert solution.iterations > 0
        assert_is_optimal(lp, cost, solution)


@pytest.mark.slow
def test_the_steps_finish_what_a_first_pass_nearly_solved():
    lp = transport(10_000)
    solution = jax.jit(lp.solve)(lp.data, lp.b)
    assert solution.iterations > choice.FIRST_PASS * choice.DEAR_FACTOR
    assert_is_optimal(lp, lp.cost, solution)


@pytest.mark.parametrize("where", ["rows", "variable"])
@pytest.mark.slow
def test_a_long_norm_keeps_the_factor_sparse(where):
    """The point of an ellipsoid or a ball that is farthest along c, with bounds that it does not meet."""
    size, rng = 3000, np.random.default_rng(0)
    c, axes = np.float32(rng.normal(size=size)), np.float32(rng.uniform(1, 2, size) ** (where == "rows"))
    A = scipy.sparse.diags_array(axes, format="csr")

    def problem(radius):
        f, g = (fb.Box(-9.0, 9.0), fb.L2Ball(radius))[:: 1 if where == "rows" else -1]
        return fb.Composite(f, fb.Linear(-c), A=A, g=g)

    for found in with_slopes(lambda radius: fb.solve(problem(radius)).x, [2.0]):
        assert_allclose(found[0], 2 * c / axes**2 / np.linalg.norm(c / axes), atol=1e-7)
    assert "plus a term of rank 2" in fb.explain(problem(2.0), fb.solve(problem(2.0)))


@pytest.mark.quick
def test_a_sparse_solution_that_is_not_unique_has_the_least_squares_derivative():
    """Only the sums of pairs count, and a pair shares a change alike, whatever rows are inactive."""
    rng, sums = np.random.default_rng(0), scipy.sparse.hstack([scipy.sparse.eye_array(300)] * 2, format="csr")
    weights, G = rng.normal(size=600), scipy.sparse.random_array((200, 600), density=0.005, rng=rng)

    def loss(targets):
        h = fb.LeastSquares(sums, targets)
        return weights @ fb.solve(fb.Composite(fb.Box(-9.0, 9.0), h, A=G, g=fb.Box(-99.0, 99.0))).x

    assert_allclose(jax.jit(jax.grad(loss))(jnp.linspace(-1, 1, 300)), sums @ weights / 2, atol=1e-5)
