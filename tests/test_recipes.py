"""What the recipes say beyond their own blocks, which `test_docs.py` runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.problems import qp_data, reference_qp, slow

pytestmark = pytest.mark.usefixtures("x64_off")
DATA = qp_data()


def test_smoothing_has_the_jacobian_that_the_manual_gives():
    @jax.jit
    def jacobian(P, q, kappa):
        def x(q):
            solution = fb.solve(fb.QP(**DATA | {"P": P, "q": q}, lb=-3.0, ub=3.0), smoothing=kappa)
            return solution.x, solution

        return jax.jacrev(x, has_aux=True)(q)

    for P, cost, kappa in [(DATA["P"], 30, 0.3), (0 * DATA["P"], 1, 2.0), (0 * DATA["P"], 1000, 2.0)]:
        found, solution = jacobian(P, cost * DATA["q"], kappa)
        rows, held = np.vstack([DATA["A"], DATA["G"]])[solution.dual != 0], abs(solution.x) == 3
        assert solution.success and held.any() and 2 < len(rows) < 10
        springs = (np.diag(held) + rows.T @ rows) / kappa
        assert_allclose(found, -np.linalg.inv(P + kappa * np.eye(8) + springs), atol=1e-6)


def test_a_mask_removes_the_gradient_of_an_unfinished_solve():
    def loss(q, counts):
        solution = fb.solve(fb.QP(DATA["P"], q, G=DATA["G"], h=DATA["h"]), max_iter=2)
        return jnp.where(counts, solution.x.sum(), 0), solution.status

    slopes, status = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))(DATA["q"], np.arange(2) > 0)
    assert (status == fb.Status.MAX_ITER).all() and not slopes[0].any() and slopes[1].any()


@jax.jit
def in_turn(P, qs, hs):
    """Prepared solves, of which each starts from the last."""
    problem = fb.QP(**DATA | {"P": P}, lb=-3.0, ub=3.0)
    prepared = fb.prepare(problem)

    def step(previous, data):
        solution = fb.solve(problem.replace(q=data[0], h=data[1]), prepared=prepared, warm_start=previous)
        return solution, solution

    return jax.lax.scan(step, fb.cold_start(problem), (qs, hs))[1]


def moving_data():
    """Its third step repeats the second, and its last loses every row."""
    rng = np.random.default_rng(0)
    qs = 5 * DATA["q"] + np.cumsum(rng.normal(size=(12, 8)) * (np.arange(12) != 2)[:, None], axis=0)
    return qs, np.vstack([np.tile(DATA["h"], (11, 1)), np.full(8, np.inf)])


def test_a_prepared_warm_start_follows_a_moving_active_set():
    qs, hs = moving_data()
    solutions = in_turn(DATA["P"], qs, hs)
    assert solutions.success.all() and solutions.iterations[2] == 0 < solutions.iterations[-1]
    for q, h, x in zip(qs, hs, solutions.x, strict=True):
        G, h = np.vstack([DATA["G"], np.eye(8), -np.eye(8)]), np.append(h, np.full(16, 3.0))
        expected = reference_qp(**DATA | {"q": q, "G": G[h < np.inf], "h": h[h < np.inf]})[0]
        assert_allclose(x, expected, atol=1e-5)


def test_a_prepared_lp_with_a_zero_matrix_is_not_called_indefinite():
    """Costs of many sizes make the solves factorise again, and so test P again."""
    qs, hs = moving_data()
    qs, hs = qs * np.logspace(-6, 5, 12)[:, None], np.minimum(hs, 100)
    solutions = in_turn(0 * DATA["P"], qs, hs)
    assert solutions.success.all()
    for q, h, x in zip(qs, hs, solutions.x, strict=True):
        expected = scipy.optimize.linprog(q / abs(q).max(), DATA["G"], h, DATA["A"], DATA["b"], (-3, 3)).x
        assert_allclose(x, expected, atol=1e-4)


@slow
def test_the_benchmark_checks_and_times_both_solvers():
    pytest.importorskip("daqp")
    from benchmarks import control

    _, ours, closed, calls, _ = control.row(control.CASES["small"]())
    assert ours.endswith("s") and closed.endswith("×") and calls.endswith("×")
