"""Properties of the linear algebra, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastfb_jax.base.closures import Traced
from fastfb_jax.linalg import krylov, least_squares, spectrum
from fastfb_jax.linalg.operators import Dense
from fastfb_jax.linalg.saddle import Saddle, Weights, cholesky_solve, inverse_root

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def with_eigenvalues(rng, values):
    basis = np.linalg.qr(rng.normal(size=(len(values), len(values))))[0]
    return basis * values @ basis.T


top_eigenvalue = jax.jit(lambda M: spectrum.top_eigenvalue(lambda v: M @ v, len(M), M.dtype))


@given(generators, st.sampled_from([7, 150]), st.floats(0, 0.999))
def test_the_top_eigenvalue_is_bracketed(rng, size, crowding):
    """A power iteration underestimates most where the other eigenvalues crowd just below the top."""
    lower, upper = top_eigenvalue(with_eigenvalues(rng, np.append(rng.uniform(0, crowding, size - 1), 1)))
    assert 0.99 < lower <= 1 + 1e-12
    assert 1 <= upper < 1.05


@jax.jit
def solve_saddle(B, K, weights, unit, r, s):
    saddle = Saddle.of(None, Dense(B), Dense(K))
    factor = saddle.factoriser(unit)(weights)
    return jnp.concatenate(saddle.solve(lambda v: cholesky_solve(factor, v), weights, r, s))


@given(generators, st.sampled_from([3, 40]), st.floats(0, 1))
def test_the_saddle_system_is_solved_tall_wide_and_gathered(rng, n, share_held):
    B, K, unit = rng.normal(size=(2, n)), rng.normal(size=(3, n)), rng.uniform(0.5, 2, n)
    weights = Weights(
        np.where(rng.random(n) < share_held, 100, rng.uniform(0.1, 1, n)) / unit, rng.uniform(0.1, 9, 3)
    )
    matrix, rhs = (
        np.block([[B.T @ B + np.diag(weights.x), K.T], [K, -np.diag(1 / weights.y)]]),
        rng.normal(size=n + 3),
    )
    found = solve_saddle(B, K, weights, unit, rhs[:n], rhs[n:])
    assert_allclose(found, np.linalg.solve(matrix, rhs), atol=1e-9)


@pytest.mark.parametrize("order", [5, 37, 70])
def test_the_inverse_root(order):
    matrix = with_eigenvalues(np.random.default_rng(0), np.linspace(1, 50, order))
    root = jax.jit(inverse_root)(matrix)
    assert_allclose(root @ root.T @ matrix, np.eye(order), atol=1e-10)


minres = jax.jit(lambda M, rhs: krylov.minres(lambda v: M @ v, rhs, 1e-12, 200))
gcr = jax.jit(lambda M, rhs: krylov.gcr(lambda v: M @ v, None, rhs, 1e-12, 200))


@given(generators, st.integers(0, 3))
def test_minres_reaches_the_least_squares_residual(rng, nullity):
    values = rng.uniform(0.2, 1, 12) * rng.choice([-1, 1], 12) * (np.arange(12) >= nullity)
    matrix, rhs = with_eigenvalues(rng, values), rng.normal(size=12)
    answer = minres(matrix, rhs)
    assert answer.converged
    assert_allclose(matrix @ answer.x, matrix @ np.linalg.pinv(matrix, 1e-9) @ rhs, atol=1e-6)


@given(generators)
def test_gcr_solves_a_monotone_system(rng):
    skew, rhs = rng.normal(size=(12, 12)) / 5, rng.normal(size=12)
    matrix = with_eigenvalues(rng, rng.uniform(0.1, 1, 12)) + skew - skew.T
    assert_allclose(gcr(matrix, rhs).x, np.linalg.solve(matrix, rhs), atol=1e-9)


def test_staged_functions_share_a_structure_only_if_they_compute_alike():
    def structure(function):
        return jax.tree.structure(Traced(function, jnp.ones(3)))

    def scaled(weight):
        return lambda x: weight * jax.nn.relu(x)

    assert structure(scaled(2.0)) == structure(scaled(3.0))
    assert_allclose(Traced(scaled(3.0), jnp.ones(3))(jnp.ones(3)), 3)
    different = [
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x[::-1],
        lambda x: jnp.maximum(x, 1.0),
        lambda x: jnp.maximum(x, 2.0),
    ]
    different += [lambda x, c=c: jax.jit(lambda v: v + np.full(3, c))(x) for c in (1.0, 2.0)]
    assert len({structure(function) for function in different}) == len(different)


@given(generators, st.floats(7, 11))
def test_minres_does_not_take_a_small_eigenvalue_for_zero(rng, digits):
    values = np.append(rng.uniform(0.2, 1, 11) * rng.choice([-1, 1], 11), 10**-digits)
    matrix, rhs = with_eigenvalues(rng, values), rng.normal(size=12)
    answer, exact = minres(matrix, rhs), np.linalg.solve(matrix, rhs)
    assert answer.converged
    assert_allclose(answer.x, exact, atol=1e-3 * abs(exact).max())


@given(generators)
def test_a_krylov_solve_that_runs_out_of_steps_has_not_converged(rng):
    matrix, rhs = with_eigenvalues(rng, np.logspace(-6, 0, 12)), rng.normal(size=12)
    assert not any(short(matrix, rhs))


@jax.jit
def short(M, rhs):
    by_minres, by_gcr = krylov.minres(M.dot, rhs, 1e-12, 4), krylov.gcr(M.dot, lambda v: v, rhs, 1e-12, 4)
    return by_minres.converged, by_gcr.converged


by_svd = jax.jit(least_squares.by_svd, static_argnums=2)


@given(generators, st.integers(0, 3))
def test_the_svd_gives_the_least_squares_solution_of_least_norm(rng, nullity):
    matrix, rhs = (
        rng.normal(size=(8, 8 - nullity)) @ rng.normal(size=(8 - nullity, 8)) / 8,
        rng.normal(size=8),
    )
    answer = by_svd(matrix, rhs, True)
    assert_allclose(answer.x, np.linalg.pinv(matrix, 1e-12) @ rhs, rtol=1e-6, atol=1e-9)
    assert_allclose(matrix @ answer.x + answer.unreachable, rhs, atol=1e-8)


@given(generators)
def test_bad_scaling_does_not_lower_the_rank(rng):
    matrix, x = with_eigenvalues(rng, rng.uniform(0.5, 1, 8)), rng.normal(size=8)
    rows, columns = 10.0 ** (-10 * rng.permuted(np.tile([0, 1], (2, 4)), axis=1))
    answer = by_svd(rows[:, None] * matrix * columns, rows * (matrix @ x), True)
    assert_allclose(columns * answer.x, x, atol=1e-8)
