"""Many small cones, groups and simplices, and degenerate semidefinite programs."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.structured import conic, problems
from fastfb_jax.interop.cvxpy.translation import translate
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems import blocks
from fastfb_jax.problems.terms import Term
from tests.problems import data_folder

FUNCTIONS = {
    "cones": (fb.SecondOrderCone(), (5, 4)),
    "groups": (fb.GroupLasso(1.5, axis=0), (3, 6)),
    "simplices": (fb.Simplex(axis=-1), (4, 5)),
    "matrices": (fb.PSDCone(), (2, 3, 3)),
    "exponential cones": (fb.ExponentialCone(), (4, 3)),
    "a conjugate": (fb.Conjugate(fb.GroupLasso(1.5, axis=-1)), (6, 3)),
}


@jax.jit
def both_jacobians(term, v):
    steps = jnp.full_like(v, 0.7)
    rotation, values = blocks.diagonalised(term, v, steps)
    rebuilt = jax.vmap(lambda e: rotation.back(values * rotation.into(e)))(jnp.eye(len(v)))
    return rebuilt, jax.jacfwd(term.prox)(v, steps)


@pytest.mark.parametrize("name", FUNCTIONS)
@given(st.integers(0, 2**32 - 1))
def test_the_rotation_of_each_block_makes_the_prox_jacobian_diagonal(name, seed):
    function, shape = FUNCTIONS[name]
    v = np.random.default_rng(seed).normal(size=shape)
    term = Term(function, Layout.of(v))
    assert all(len(stack) > 1 for stack in blocks.outline(term, v.dtype).partition.stacks)
    assert_allclose(*both_jacobians(term, v.ravel()), atol=1e-8)


def test_isotropic_total_variation_and_its_derivative(x64_off):
    """It has 1,600 groups."""
    noisy = np.float32(problems.image(40))

    def exact(weight):
        return conic.by_clarabel(conic.from_denoising(np.float64(noisy), weight), 1e-12)()[0][: noisy.size]

    def misfit(weight):
        solution = fb.solve(problems.denoising(noisy, weight))
        return jnp.sum((solution.x - noisy) ** 2), solution

    slope, solution = jax.jit(jax.grad(misfit, has_aux=True))(0.05)
    assert solution.success and solution.iterations < 2000
    assert_allclose(solution.x.ravel(), exact(0.05), atol=1e-5)
    above, below = (np.sum((exact(weight) - noisy.ravel()) ** 2) for weight in (0.05001, 0.04999))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-2)


def test_a_chain_of_simplices_has_a_newton_phase():
    scores = np.random.default_rng(0).normal(size=(600, 4))
    smooth = fb.LeastSquares(lambda x: (x, 10 * jnp.diff(x, axis=0)), (scores, np.zeros((599, 4))))
    solution = fb.solve(fb.Composite(fb.Simplex(axis=-1), smooth), np.zeros((600, 4)))
    x = cp.Variable(scores.shape, nonneg=True)
    cost = cp.sum_squares(x - scores) + 100 * cp.sum_squares(cp.diff(x))
    cp.Problem(cp.Minimize(cost), [cp.sum(x, axis=1) == 1]).solve(
        cp.CLARABEL, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    assert solution.success and solution.residual < 1e-11
    assert_allclose(solution.x, x.value, atol=1e-6)


def test_a_degenerate_sdp_with_a_closed_form():
    """The Lovász number of the cycle of five, √5, with every constraint stated twice."""
    X = cp.Variable((5, 5), symmetric=True)
    edges = [X[i, (i + 1) % 5] == 0 for i in range(5)]
    problem = cp.Problem(
        cp.Maximize(cp.sum(X)), [X >> 0, 1e3 * X >> 0, cp.trace(X) == 1, *edges, *edges[::-1]]
    )
    problem.solve(solver=fb.CvxpySolver())
    assert problem.status == cp.OPTIMAL
    assert_allclose(problem.value, 5**0.5, rtol=1e-7)


def test_a_hard_sdp_is_solved_or_given_up_on_soon():
    program = problems.read_sdpa(data_folder("sdplib") / "control2.dat-s")
    solve = jax.jit(lambda tol: fb.solve(translate(program)[0], tol=tol))
    solution, hopeless = solve(1e-6), solve(1e-17)
    assert solution.success and solution.iterations < 100
    assert hopeless.status == fb.Status.MAX_ITER and hopeless.iterations < 20_000
    for found in (solution, hopeless):
        assert_allclose(found.objective, problems.SDPLIB["control2"], rtol=1e-6)
        assert conic.violation(program, np.asarray(found.x)) < 1e-7
