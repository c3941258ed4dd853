"""Entropies that a layer reads back from CVXPY's exponential cones."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.layers import problems

x, t, c, heat = cp.Variable(4), cp.Variable(4), cp.Parameter(4), cp.Parameter(nonneg=True)
ENTROPY, BUDGET = cp.sum(cp.entr(x)), cp.sum(x) == 1
SCORES = np.array([0.3, -1.2, 0.8, 0.1])


def layer_of(objective, constraints, variables=(x,)):
    problem = cp.Problem(cp.Maximize(objective), constraints)
    return fb.cvxpy_layer(problem, problem.parameters(), variables), problem


@pytest.mark.parametrize(
    ("objective", "constraints", "size"),
    [
        (c @ x + ENTROPY, [BUDGET], 4),
        (c @ x + ENTROPY + cp.entr(x[2]), [BUDGET], 5),
        (c @ x + heat * ENTROPY, [BUDGET], 8),
        (c @ x + cp.sum(cp.entr(2 * x)), [BUDGET], 8),
        (c @ x + cp.sum(cp.entr(x + 1)), [BUDGET], 8),
        (c @ x + cp.sum(cp.log(x)), [BUDGET], 8),
        (c @ x, [ENTROPY >= 1], 8),
        (c @ x + cp.sum(t), [cp.ExpCone(t, x, np.ones(4))], 8),
    ],
)
def test_only_an_epigraph_that_serves_nothing_else_is_eliminated(objective, constraints, size):
    layer, problem = layer_of(objective, constraints)
    assert layer.problem(*(np.ones(p.shape) for p in problem.parameters())).A.shape[1] == size


@pytest.mark.slow
def test_entropies_beside_other_terms_and_cones_agree_with_scs(x64_off):
    objective = (
        c @ x + np.array([2.0, 0.5]) @ cp.entr(x[3:1:-1]) + cp.log(x[0]) - cp.quad_form(x, np.eye(4) + 1)
    )
    layer, problem = layer_of(objective, [cp.norm(x) <= 0.5, cp.sum(x) == 0.8])
    model = problems.Model(problem, [c], x, [SCORES[None]])
    reference = problems.reference(model)

    def loss(scores):
        found = layer.solve(scores[0])
        return jnp.sum(reference.weights[0] * found.variables[0]), found

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(jnp.array(SCORES[None]))
    np.testing.assert_array_less(reference.errors(found.variables[0][None], [gradient]), [1e-6, 1e-4])
    problems.solve_with_scs(model, [SCORES])
    assert found.objective == pytest.approx(problem.value, rel=1e-5)
    assert_allclose(found.duals, [constraint.dual_value for constraint in problem.constraints], atol=1e-5)


@pytest.mark.quick
def test_a_masked_softmax_has_the_derivative_of_its_other_entries(x64_off):
    layer, _ = layer_of(c @ x + ENTROPY, [x[0] == 0, BUDGET])
    scores = np.float32(np.random.default_rng(0).normal(size=(16, 4)) * np.logspace(-1, 1.5, 16)[:, None])

    def with_jacobians(function):
        return jax.jit(jax.vmap(jax.jacrev(lambda s: (function(s),) * 2, has_aux=True)))(scores)

    exact = with_jacobians(lambda s: jax.nn.softmax(s.at[0].set(-jnp.inf)))
    for found, right in zip(with_jacobians(lambda s: layer(s)[0]), exact, strict=True):
        assert_allclose(found, right, atol=1e-6)


def test_an_entropy_without_constraints_starts_from_a_solution_of_the_whole_program(x64_off):
    layer, _ = layer_of(c @ x + ENTROPY, [])
    scores = 30 * SCORES
    exact = np.exp(scores - 1)
    whole = fb.Solution(
        x=np.r_[np.zeros(4), exact],
        dual=np.zeros(12),
        objective=0.0,
        residual=0.0,
        iterations=1,
        status=0,
        certificate=None,
        step_ratio=1.0,
    )
    found = layer.solve(scores, warm_start=whole)
    assert found.success
    assert_allclose(found.variables[0], exact, rtol=1e-5)
