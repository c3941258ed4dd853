"""Sparse problems and their derivatives, against Clarabel. The data are float32 by default."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.structured import conic, problems
from fastfb_jax.base import platform
from fastfb_jax.linalg.tree import Layout

HORIZON = 12
MODEL, STARTS = jax.tree.map(np.float32, (problems.masses(), problems.starts(3)))
CHANGE = tuple(np.float32(np.random.default_rng(1).normal(size=matrix.shape)) for matrix in MODEL)


def plan(model, start, **options):
    return fb.solve(fb.QP(**problems.control(HORIZON, start, model)), **options)


def exact_plan(start, step=0.0):
    F, H = (
        np.float64(matrix) + step * np.float64(change) for matrix, change in zip(MODEL, CHANGE, strict=True)
    )
    values, places, shape = problems.dynamics(HORIZON, F, H)
    data = problems.control(HORIZON, start) | {"A": scipy.sparse.csr_array((values, places.T), shape)}
    data["b"][: len(F)] = F @ start
    return conic.by_clarabel(conic.from_qp(data), 1e-13)()[0]


def loss(x):
    return (x[: problems.STATES * HORIZON] ** 2).sum()


@pytest.mark.slow
def test_a_long_horizon_in_an_eager_call(x64_off):
    data = problems.control(200, STARTS[0])
    solution, exact = fb.solve(fb.QP(**data)), conic.by_clarabel(conic.from_qp(data), 1e-12)()[0]
    assert solution.success and solution.iterations < 50
    assert_allclose(solution.x, exact, atol=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize("where", ["cpu", "accelerator"])
def test_a_batch_with_its_gradient_in_the_dynamics(where, x64_off):
    def objective(model, start):
        solution = plan(model, start)
        return loss(solution.x), solution

    with platform.forced(where):
        gradients, solutions = jax.jit(jax.vmap(jax.grad(objective, has_aux=True), (None, 0)))(MODEL, STARTS)
    assert solutions.success.all()
    assert_allclose(solutions.x, [exact_plan(start) for start in STARTS], atol=1e-5)
    slopes = sum(
        (gradient * change[None]).sum((1, 2)) for gradient, change in zip(gradients, CHANGE, strict=True)
    )
    differences = [
        (loss(exact_plan(start, 1e-8)) - loss(exact_plan(start, -1e-8))) / 2e-8 for start in STARTS
    ]
    assert_allclose(slopes, differences, rtol=1e-3)


@pytest.mark.slow
def test_a_second_derivative_through_an_exported_float64_program():
    def along(step):
        model = tuple(
            np.float64(matrix) + step * change for matrix, change in zip(MODEL, CHANGE, strict=True)
        )
        return loss(plan(model, STARTS[0]).x)

    exported = jax.export.export(jax.jit(jax.jacfwd(jax.grad(along))), platforms=["cpu", "cuda"])(0.0)
    curvature = jax.export.deserialize(exported.serialize()).call(0.0)
    values = [loss(exact_plan(STARTS[0], step)) for step in (-1e-6, 0, 1e-6)]
    assert_allclose(curvature, np.diff(values, 2)[0] / 1e-12, rtol=1e-2)


def test_float32_arithmetic_is_right_or_says_that_it_is_not(x64_off):
    solutions = jax.jit(jax.vmap(functools.partial(plan, MODEL, precision="float32")))(0.5 * STARTS)
    assert solutions.success.any()
    for x, start in zip(solutions.x[solutions.success], STARTS[solutions.success], strict=True):
        assert_allclose(x, exact_plan(0.5 * start), atol=1e-2)


def test_a_prepared_and_warm_started_loop(x64_off):
    problem = fb.QP(**problems.control(HORIZON, STARTS[0]))
    prepared, solution = (
        fb.prepare(problem),
        jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), jax.eval_shape(fb.solve, problem)),
    )
    control = jax.jit(lambda b, last: fb.solve(problem.replace(b=b), prepared=prepared, warm_start=last))
    for start in (STARTS[0], 0.99 * STARTS[0], STARTS[1], STARTS[1]):
        solution = control(problems.control(HORIZON, start)["b"], solution)
        assert solution.success
        assert_allclose(solution.x, exact_plan(start), atol=1e-4)
    assert solution.iterations == 0


def test_a_preparation_of_dense_matrices_is_redone_and_one_of_other_shapes_refused(x64_off):
    problem, shorter = (fb.QP(**problems.control(horizon, STARTS[0])) for horizon in (HORIZON, HORIZON - 1))
    dense = fb.prepare(problem.replace(A=problem.A.todense(), G=problem.G.todense()))
    assert Layout.of(dense) != Layout.of(jax.eval_shape(fb.prepare, problem))
    solution = fb.solve(problem, prepared=dense)
    assert solution.success
    assert_allclose(solution.x, exact_plan(STARTS[0]), atol=1e-4)
    with pytest.raises(ValueError, match="prepared was made for"):
        fb.solve(shorter, prepared=dense)


@pytest.mark.quick
def test_a_trend_filter_given_as_functions(x64_off):
    signal = np.float32(problems.broken_line(2000))
    solution = fb.solve(problem := problems.trend_filter(signal))
    exact = conic.by_clarabel(conic.from_trend_filter(np.float64(signal), 1000.0), 1e-12)()[0]
    assert solution.success and solution.iterations < 50
    assert_allclose(solution.x, exact[:2000], atol=1e-4)
    assert "Interior-point steps" in fb.explain(problem, solution)


def test_small_sparse_problems_can_be_stacked(x64_off):
    matrices = [scipy.sparse.csr_array(k * np.eye(3)) for k in (1.0, 2.0)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(fb.QP(P, -np.ones(3)) for P in matrices))
    assert_allclose(jax.vmap(fb.solve)(stacked).x, [[1] * 3, [0.5] * 3], atol=1e-6)


ROWS, COLUMNS = 140, 180
PLACES = (
    np.repeat(np.arange(ROWS), 4),
    (np.arange(ROWS)[:, None] * 9 // 7 + [[0, 1, 3, 50]]).ravel() % COLUMNS,
)
solve_stacked = jax.jit(jax.vmap(fb.solve))


@given(st.integers(0, 2**32 - 1), st.floats(0, 3))
@pytest.mark.slow
def test_stacked_badly_scaled_lps_get_their_optimum_or_a_proof(seed, orders):
    """In float64. An optimal pair is planted, and then a Farkas vector or a ray."""
    rng = np.random.default_rng(seed)
    x, y = (np.maximum(rng.normal(size=size), 0) for size in (COLUMNS, ROWS))
    rows, columns = (10 ** rng.uniform(-orders, orders, size) for size in (ROWS, COLUMNS))
    G = scipy.sparse.csr_array((rng.normal(size=4 * ROWS), PLACES))
    h, q = G @ x + (y == 0) * rng.random(ROWS), (x == 0) * rng.random(COLUMNS) - G.T @ y

    def scaled(G, h, q):
        G = scipy.sparse.diags_array(rows) @ G @ scipy.sparse.diags_array(columns)
        return fb.QP(None, columns * q, G=G.sorted_indices(), h=rows * h, lb=0.0)

    lps = scaled(G, h, q), scaled(abs(G), h - h[0] - 1, q), scaled(-abs(G), h, -abs(q))
    solutions = solve_stacked(jax.tree.map(lambda *leaves: np.stack(leaves), *lps))
    assert solutions.status.tolist() == [fb.Status.SOLVED, fb.Status.INFEASIBLE, fb.Status.UNBOUNDED]
    assert_allclose(solutions.objective[0], q @ x, rtol=1e-6)
