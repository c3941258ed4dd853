"""Compensated sums, and the float32 solves and derivatives that rest on them."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastfb_jax as fb
from fastfb_jax.linalg.compensated import combination

pytestmark = pytest.mark.quick


@jax.jit
def residual(matrix, x, side):
    return combination([(matrix, x)], [-side])


@given(st.integers(0, 2**32), st.integers(-30, 30))
def test_a_residual_that_cancels_keeps_three_digits(seed, power):
    rng = np.random.default_rng(seed)
    matrix, x = np.float32(2.0**power * rng.normal(size=(20, 50))), np.float32(rng.normal(size=50))
    exact = np.float64(matrix) @ np.float64(x)
    side = np.float32(exact)
    np.testing.assert_allclose(residual(matrix, x, side), exact - side, atol=2.0**power * 2e-9, rtol=0)


@jax.jit
def solved(P, q, w):
    def loss(q):
        solution = fb.solve(fb.QP(P, q, lb=-50.0, ub=50.0), precision="float32")
        return w @ solution.x, solution

    return jax.grad(loss, has_aux=True)(q)


def ill_conditioned(rng):
    Q = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    P = np.float32(Q * np.logspace(-6, 0, 8) @ Q.T)
    return np.maximum(P, P.T)


def test_float32_pivots_and_their_derivative_are_accurate_at_a_condition_number_of_a_million():
    refused = []
    for seed in range(400):
        rng = np.random.default_rng(seed)
        P, w = ill_conditioned(rng), np.float32(rng.normal(size=8))
        q = -P @ np.float32(rng.normal(size=8))
        gradient, solution = solved(P, q, w)
        if not solution.success:
            refused.append(seed)
            continue
        for found, side, error in ((solution.x, q, 1e-4), (gradient, w, 1e-3)):
            right = -np.linalg.solve(np.float64(P), np.float64(side))
            np.testing.assert_allclose(found, right, atol=error * abs(right).max())
    assert len(refused) <= 2 and all(seed >= 10 for seed in refused)


def test_a_float32_derivative_with_a_tiny_entry_is_not_taken_for_singular():
    """Rounding can keep that entry from settling, while float32's singular values miss the weak direction."""
    rng, count = np.random.default_rng(0), 0
    for _ in range(200):
        P, w = ill_conditioned(rng), rng.normal(size=8)
        inverse = np.linalg.inv(np.float64(P))
        w[0] -= inverse[0] @ w / inverse[0, 0]
        gradient, solution = solved(P, -P.sum(1), np.float32(w))
        right, count = -inverse @ np.float32(w), count + solution.success
        if solution.success:
            np.testing.assert_allclose(gradient, right, atol=1e-3 * abs(right).max())
    assert count >= 198
