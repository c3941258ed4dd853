"""The smooth terms against NumPy."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
prox = jax.jit(lambda function, x, step: function.prox(x, step))


@given(generators, st.floats(1e-3, 1e3))
def test_least_squares_is_a_quadratic(rng, step):
    B, c, x = rng.normal(size=(3, 5)), rng.normal(size=3), rng.normal(size=5)
    expected = np.linalg.solve(np.eye(5) + step * B.T @ B, x + step * B.T @ c)
    for function in (fb.LeastSquares(B, c), fb.Quadratic(B.T @ B, -B.T @ c, offset=c @ c / 2)):
        assert_allclose(function(x), np.sum((B @ x - c) ** 2) / 2, atol=1e-12)
        assert_allclose(prox(function, x, step), expected, atol=1e-9)


@given(generators)
def test_logistic_takes_either_kind_of_label(rng):
    B, x, signs = 300 * rng.normal(size=(6, 2)), rng.normal(size=2), rng.choice([-1, 1], 6)
    for labels in (signs, signs > 0):
        assert_allclose(fb.Logistic(B, labels)(x), np.logaddexp(0, -signs * (B @ x)).sum(), atol=1e-12)


def test_a_function_with_only_a_reverse_rule_is_solved_and_differentiated():
    @jax.custom_vjp
    def bowl(x):
        return x @ x / 2

    bowl.defvjp(lambda x: (bowl(x), x), lambda x, cotangent: (cotangent * x,))

    def total(weight):
        return fb.solve(fb.Composite(fb.L1(weight), fb.Smooth(lambda x: bowl(x - 3))), np.zeros(2)).x.sum()

    assert_allclose(jax.value_and_grad(total)(1.0), (4, -2), atol=1e-7)
