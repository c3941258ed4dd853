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


def test_float32_pivots_and_their_derivative_are_accurate_at_a_condition_number_of_a_million():
    @jax.jit
    def solved(P, q, w):
        def loss(q):
            solution = fb.solve(fb.QP(P, q, lb=-50.0, ub=50.0), precision="float32")
            return w @ solution.x, solution

        return jax.grad(loss, has_aux=True)(q)

    # Rounding decides which instances have an entry that never settles, so it takes many to meet one.
    refused = []
    for seed in range(2000):
        rng = np.random.default_rng(seed)
        Q, w = np.linalg.qr(rng.normal(size=(8, 8)))[0], np.float32(rng.normal(size=8))
        P = np.float32(Q * np.logspace(-6, 0, 8) @ Q.T)
        P = np.maximum(P, P.T)
        q = -P @ np.float32(rng.normal(size=8))
        gradient, solution = solved(P, q, w)
        if not solution.success:
            refused.append(seed)
            continue
        for found, side, error in ((solution.x, q, 1e-4), (gradient, w, 1e-3)):
            right = -np.linalg.solve(np.float64(P), np.float64(side))
            np.testing.assert_allclose(found, right, atol=error * abs(right).max())
    assert len(refused) <= 4 and all(seed >= 10 for seed in refused)
