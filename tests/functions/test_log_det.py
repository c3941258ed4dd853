"""Derivatives through `LogDet` where eigenvalues repeat."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fastfb_jax as fb

DIRECTION = np.random.default_rng(0).normal(size=(4, 4))
DIRECTION += DIRECTION.T


@pytest.mark.parametrize("eigenvalues", [[0, 0, 0, 0], [1, 1, 1, 1], [-2, -2, 3, 3]])
def test_two_derivatives_of_the_prox_agree_with_differences(eigenvalues):
    def exact(t):
        values, vectors = np.linalg.eigh(np.diag(eigenvalues) + t * DIRECTION)
        return vectors * (values + np.sqrt(values**2 + 4 * (0.7 + t))) / 2 @ vectors.T

    def prox(t):
        return fb.LogDet().prox(jnp.diag(jnp.array(eigenvalues, float)) + t * DIRECTION, 0.7 + t)

    first, second = jax.jit(lambda t: (jax.jacrev(prox)(t), jax.hessian(prox)(t)))(0.0)
    np.testing.assert_allclose(first, (exact(1e-5) - exact(-1e-5)) / 2e-5, atol=1e-7)
    np.testing.assert_allclose(second, (exact(1e-4) - 2 * exact(0) + exact(-1e-4)) / 1e-8, atol=1e-4)


@pytest.mark.parametrize("weight", [0.15, 5.0], ids=["sparse", "a multiple of the identity"])
@pytest.mark.slow
def test_the_gradient_of_a_graphical_lasso_in_float32(weight):
    samples = np.random.default_rng(1).normal(size=(4, 12))

    def loss(t):
        S = np.corrcoef(samples) + t * DIRECTION
        problem = fb.Composite(fb.LogDet(), fb.Linear(S), A=lambda X: X, g=fb.L1(weight + t))
        return jnp.sum(fb.solve(problem, jnp.eye(4)).x * DIRECTION**2)

    def reference(t):
        X, S = cp.Variable((4, 4), symmetric=True), np.corrcoef(samples) + t * DIRECTION
        objective = cp.trace(S @ X) - cp.log_det(X) + (weight + t) * cp.sum(cp.abs(X))
        cp.Problem(cp.Minimize(objective)).solve(cp.SCS, eps=1e-11)
        return np.sum(X.value * DIRECTION**2)

    with jax.enable_x64(False):
        found = jax.jit(jax.value_and_grad(loss))(0.0)
    np.testing.assert_allclose(found, [reference(0), (reference(1e-4) - reference(-1e-4)) / 2e-4], rtol=1e-4)
