"""Each method in `solve` against an independent answer. Polishing is off, since it would do their work."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.problems import clarabel, paper_data, paper_problem

A, b, B, c = paper_data(3, 12, 8)


def name(value):
    return type(value).__name__


def reference(weight, constrained):
    x = cp.Variable(8)
    constraints = [A @ x == b] if constrained else []
    clarabel(weight * cp.norm1(x) + cp.sum_squares(B @ x - c) / 2, constraints)
    return x.value, constraints[0].dual_value if constrained else np.zeros(0)


def assert_solves(problem, expected, x0=None, **choices):
    solution = fb.solve(problem, x0, polish=False, **choices)
    assert solution.success
    assert_allclose(solution.x, expected[0], atol=1e-6)
    assert_allclose(solution.dual, expected[1], atol=1e-5)


@pytest.mark.parametrize(
    "method",
    [
        fb.AcceleratedProximalPoint(),
        fb.CRIFBA(),
        fb.DouglasRachford(),
        fb.FastKM(relaxation=2),
        fb.FLAG(),
        fb.ForwardReflectedBackward(),
        fb.Halpern(),
        fb.InertialProximalPoint(),
    ],
    ids=name,
)
@pytest.mark.slow
def test_the_papers_problem(method):
    assert_solves(paper_problem(A, b, B, c), reference(1, True), method=method)


@pytest.mark.parametrize(
    "method",
    [fb.AttouchCabot(), fb.FISTA(), fb.KrasnoselskiiMann(), fb.LorenzPock(), fb.MoudafiOliny()],
    ids=name,
)
def test_a_lasso_by_forward_steps(method):
    problem = fb.Composite(fb.L1(), fb.LeastSquares(B, c))
    assert_solves(problem, reference(1, False), method=method, splitting=fb.ForwardBackward())


def test_heavy_ball_on_least_squares():
    assert_solves(fb.Composite(h=fb.LeastSquares(B, c)), reference(0, False), method=fb.HeavyBall())


def test_tseng_on_a_game_that_is_only_monotone():
    # Rock-paper-scissors with unequal stakes; both players mix (3, 2, 1)/6.
    payoff = np.array([[0.0, 1, -2], [-1, 0, 3], [2, -3, 0]])
    problem = fb.Inclusion(
        lambda z, step: jax.vmap(lambda row: fb.Simplex().prox(row, step))(z),
        lambda z: jnp.stack([payoff @ z[1], -z[0] @ payoff]),
        lipschitz=np.linalg.norm(payoff, 2),
    )
    assert_solves(problem, (np.array([[3, 2, 1]] * 2) / 6, np.zeros(0)), np.eye(3)[:2], method=fb.Tseng())
