"""How a solve opens: reweighted ADMM, warm starts and the working set. And when the momentum starts."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.speed import problems
from benchmarks.speed.check import solution_error
from benchmarks.speed.reference import reference
from benchmarks.speed.solvers.ours import layer
from fastfb_jax.base import platform, settings
from fastfb_jax.engine import working_set
from fastfb_jax.engine.state import Options
from fastfb_jax.methods.generalised import OnDemandFastFB
from fastfb_jax.problems.restriction import Known, restrict
from fastfb_jax.problems.standardise import standardise
from tests.problems import paper_data, paper_problem, qp_data, soft

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
ROWS, COLUMNS = 128, 2048
# The working set has this many steps, and the general loop one.
OPENING_ONLY = (
    1
    + working_set.GUESSING_STEPS
    + working_set.WORKING_SET_PASSES * (working_set.GRADIENT_STEPS + working_set.PASS_STEPS)
)


def test_many_inequalities_take_few_steps(x64_off):
    batch = problems.dense_qps(40, (30, 0, 120), False)
    with platform.forced("accelerator"):
        answer = jax.jit(jax.vmap(layer))(batch.own)
    assert answer.solved.all() and solution_error(answer.x, reference(batch)) < 1e-6
    assert np.median(answer.steps) <= 80


def test_reweighting_ends_in_time_for_a_residual_or_a_certificate():
    data = qp_data(30, 1, 9)
    data["G"][-1], data["h"][-1] = -data["G"][0], -999
    solve = jax.jit(fb.solve, static_argnames="max_iter")
    with platform.forced("accelerator"):
        short, full = solve(fb.QP(**data), max_iter=87), solve(fb.QP(**data))
    assert short.iterations == 87 or short.status == fb.Status.INFEASIBLE
    assert np.isfinite(short.residual)
    assert full.status == fb.Status.INFEASIBLE
    assert full.iterations > fb.engine.reweighting.REWEIGHTED_ROUNDS * settings.CHUNK


@pytest.mark.slow
def test_a_rounded_solution_of_a_logistic_fit_needs_no_steps_and_a_changed_problem_does(x64_off):
    rng = np.random.default_rng(0)
    features, labels = np.float32(rng.normal(size=(60, 8))), np.float32(rng.choice([-1, 1], 60))
    solve = jax.jit(
        lambda weight, start: fb.solve(
            fb.Composite(fb.L1(weight), fb.Logistic(features, labels)), warm_start=start
        )
    )
    cold = solve(1.0, None)
    warm, moved = solve(1.0, cold), solve(2.0, cold)
    assert warm.success and warm.iterations == 0 and moved.success
    assert_allclose([warm.x, moved.x], [cold.x, solve(2.0, None).x], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": fb.FastFB()}], ids=["default", "FastFB"])
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.slow
def test_an_exact_warm_start_returns_at_once(options, double):
    with jax.enable_x64(double):
        problem = fb.QP(**qp_data())
        cold = fb.solve(problem, **options)
        warm = fb.solve(problem, warm_start=cold, **options)
        moved = fb.solve(problem.replace(q=problem.q + 1e-3), warm_start=cold, **options)
        expected = fb.solve(problem.replace(q=problem.q + 1e-3), **options)
    assert warm.success and warm.iterations == 0
    assert_allclose(warm.x, cold.x, atol=1e-6)
    assert_allclose(moved.x, expected.x, atol=1e-6)


def test_the_momentum_is_on_only_where_the_contraction_is_slow():
    @jax.jit
    def solve(problem, method):
        return fb.solve(problem, method=method, polish=False, max_iter=3000)

    easy, hard = qp_data(12, 3, 40), qp_data(12, 3, 40, seed=1)
    easy["P"], easy["h"], hard["P"] = np.eye(12), easy["h"] + 100, 0 * hard["P"]
    for data, same in (easy, True), (hard, False):
        plain, on_demand = (solve(fb.QP(**data), OnDemandFastFB(slow)) for slow in (math.inf, 0.7))
        assert np.array_equal(plain.x, on_demand.x) == same
    assert on_demand.residual < plain.residual or on_demand.iterations < plain.iterations


@jax.jit
def whole_and_part(problem, x, chosen, new):
    form = standardise(problem, None)[0]
    part, extend = restrict(form, Known.at(form, x), chosen)
    return part.gradient(new), part.constraint(new), part.f.prox(new, 0.3 + 0 * new), extend(new)


@given(generators, st.sampled_from([3, 7]))
def test_a_restriction_agrees_with_the_whole_problem(rng, size):
    A, b, B, c = paper_data(2, 5, 12, rng)
    x, chosen, new = rng.normal(size=12), rng.permutation(12)[:size], rng.normal(size=size)
    gradient, constraint, prox, known = whole_and_part(paper_problem(A, b, B, c), x, chosen, new)
    x = x.copy()
    x[chosen] = new
    assert_allclose(gradient, ((B @ x - c) @ B)[chosen], atol=1e-12)
    assert_allclose([constraint, known.constraint], [A @ x - b] * 2, atol=1e-12)
    assert_allclose(prox, soft(new, 0.3), atol=1e-12)
    assert_allclose(known.misfit, B @ x - c, atol=1e-12)


def opens(problem):
    form = standardise(problem, None)[0].compact()
    options = Options(settings.MAX_ITER, True, True, True, True, default=True)
    return working_set.applies(form, options)


def lasso(B, c, weight):
    return fb.Composite(fb.L1(weight), fb.LeastSquares(B, c))


@pytest.mark.parametrize(("name", "shared"), [("cpu", True), ("accelerator", True), ("accelerator", False)])
@pytest.mark.slow
def test_a_batch_of_sparse_dense_zero_and_invalid_lassos_with_gradients(name, shared, x64_off):
    batch = problems.lassos(6, ROWS, COLUMNS, nonzeros=6)
    B, c = batch.shared["B"], batch.own["c"].copy()
    weights = np.float32([0.15, 0.1, 0.01, 50, 0.15, 0.12])
    c[4, 0] = np.nan

    def loss(B, c, weights):
        solve = jax.vmap(lambda *data: fb.solve(lasso(*data)), (None if shared else 0, 0, 0))
        solution = solve(B, c, weights)
        return jnp.sum(solution.x**2) / 2, solution

    assert opens(lasso(B, c[0], 1.0))
    with platform.forced(name):
        given_B = B if shared else np.stack([B] * len(c))
        (of_c, of_weights), solution = jax.jit(jax.grad(loss, (1, 2), has_aux=True))(given_B, c, weights)
    assert solution.status.tolist() == [0, 0, 0, 0, fb.Status.INVALID_INPUT, 0]
    assert not of_c[4].any() and not solution.x[3].any()
    for i in 0, 1, 2, 5:
        (x,) = reference(problems.Batch({"B": B, "weight": float(weights[i])}, {"c": c[i : i + 1]}))["x"]
        columns = B[:, x != 0]
        assert (columns.shape[1] > ROWS / 2) == (i == 2), "one support should overflow the working set"
        adjoint = np.linalg.solve(columns.T @ columns, x[x != 0])
        assert_allclose(solution.x[i], x, atol=1e-5)
        assert_allclose(of_c[i], columns @ adjoint, atol=1e-4 * np.abs(adjoint).max())
        assert_allclose(of_weights[i], -np.sign(x[x != 0]) @ adjoint, rtol=1e-3)


@pytest.mark.slow
def test_an_overflowing_working_set_needs_the_rescue():
    batch = problems.lassos(1, ROWS, COLUMNS, nonzeros=6)
    problem = lasso(batch.shared["B"], batch.own["c"][0], 0.01)
    alone, rescued = (jax.jit(fb.solve, static_argnames="rescue")(problem, rescue=r) for r in (False, None))
    assert alone.status == fb.Status.MAX_ITER and alone.iterations < OPENING_ONLY
    assert rescued.status == fb.Status.SOLVED and rescued.residual <= 1e-8


@pytest.mark.slow
def test_the_papers_problem_and_an_infeasible_one():
    batch = problems.paper_problem(24, 40, 5000)
    A, b, B, c = (batch.first[name] for name in "AbBc")
    assert opens(paper_problem(A, b, B, c))
    solve = jax.jit(fb.solve)
    solution = solve(paper_problem(A, b, B, c))
    assert solution.success and solution.iterations < OPENING_ONLY
    assert_allclose(solution.x, reference(batch)["x"][0], atol=1e-8)
    assert solve(paper_problem(A[[0, *range(23)]], b, B, c)).status == fb.Status.INFEASIBLE


def test_a_group_lasso_meets_its_optimality_conditions():
    batch = problems.lassos(1, ROWS, COLUMNS, nonzeros=4)
    B, c, weight = batch.shared["B"], batch.own["c"][0], 0.25
    labels = np.random.default_rng(0).permutation(COLUMNS) // 3
    problem = fb.Composite(fb.GroupLasso(weight, groups=labels), fb.LeastSquares(B, c))
    assert opens(problem)
    solution = fb.solve(problem)
    v = solution.x - (B @ solution.x - c) @ B
    lengths = np.sqrt(np.bincount(labels, v**2))[labels]
    assert solution.success and 0 < np.count_nonzero(solution.x) < ROWS / 2
    assert_allclose(solution.x, v * np.maximum(1 - weight / lengths, 0), atol=1e-8)


def test_badly_scaled_non_negative_least_squares(x64_off):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-3, 3, COLUMNS)
    B, c = np.float32(rng.uniform(size=(ROWS, COLUMNS)) * units), np.float32(rng.uniform(size=ROWS) ** 4)
    problem = fb.Composite(fb.Orthant(), fb.LeastSquares(B, c))
    assert opens(problem)
    solution = fb.solve(problem)
    assert solution.success
    assert_allclose(solution.x * units, scipy.optimize.nnls(B / units, c)[0], atol=1e-6)


def test_a_qp_whose_entries_mostly_rest_on_bounds_other_than_zero():
    rng, n = np.random.default_rng(0), 600
    root, kind = rng.normal(size=(n, n)), rng.choice(3, n, p=[0.9, 0.05, 0.05])
    P, x = root @ root.T / n + np.eye(n), np.choose(kind, [1.0, 3.0, rng.uniform(1.2, 2.8, n)])
    problem = fb.QP(P, np.choose(kind, [1, -1, 0]) * rng.uniform(1, 2, n) - P @ x, lb=1.0, ub=3.0)
    assert opens(problem)
    assert_allclose(fb.solve(problem).x, x, atol=1e-8)
