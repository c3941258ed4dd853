"""Games and variational inequalities, against planted and published equilibria."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastfb_jax as fb
from benchmarks import games


@given(st.integers(0, 2**32), st.sampled_from(["nearly zero-sum", "equilibrium layer", "cubic costs"]))
def test_an_undeclared_monotone_map_is_solved(seed, family):
    game = games.FAMILIES[family](np.random.default_rng(seed))
    solution = games.solve(game._replace(cubic=float(game.cubic)), None)
    assert solution.success
    np.testing.assert_allclose(solution.x, game.solution, atol=1e-3)


def harker(total):
    """The two-player game of Harker (1991). At a total of 15 its variational equilibrium is (5, 9)."""
    M, q = jnp.array([[2, 8 / 3], [5 / 4, 2]]), jnp.array([34, 24.25])
    shared = {"A": jnp.ones(2), "b": total, "g": fb.Box(None, 0.0)}
    solution = fb.solve(fb.Inclusion(fb.Box(0.0, 10.0), lambda z: M @ z - q, **shared))
    return solution.x, solution


def test_a_shared_constraint_has_a_price_a_derivative_and_a_certificate(x64_off):
    slopes, found = jax.jit(jax.vmap(jax.jacfwd(harker, has_aux=True)))(jnp.array([15.0, 13.0, -1.0]))
    assert list(found.status) == [fb.Status.SOLVED, fb.Status.SOLVED, fb.Status.INFEASIBLE]
    # At 13 the first player is at the bound, and the price is the second's marginal gain.
    np.testing.assert_allclose(found.x[:2], [[5, 9], [10, 3]], atol=2e-3)
    np.testing.assert_allclose(found.dual[:2, 0], [0, 24.25 - 5 / 4 * 10 - 2 * 3], atol=2e-3)
    np.testing.assert_allclose(slopes, [[0, 0], [0, 1], [0, 0]], atol=1e-4)


@pytest.mark.parametrize("family", [name for name in games.FAMILIES if "shared" in name or "units" in name])
def test_planted_games_with_shared_constraints_in_float32(family, x64_off):
    game = games.FAMILIES[family](np.random.default_rng(100))
    solution = games.solve(game, None)
    assert solution.success and solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, game.solution, atol=2e-3)


def test_a_rotation_and_its_gradient(x64_off):
    """No multiple of a rotation is cocoercive."""

    def root(angle):
        M = angle * jnp.array([[0.0, 1.0], [-1.0, 0.0]])
        return fb.solve(fb.Inclusion(None, lambda z: M @ z - jnp.array([1.0, 2.0])), jnp.zeros(2)).x.sum()

    np.testing.assert_allclose(jax.value_and_grad(root)(2.0), [-1 / 2, 1 / 4], rtol=1e-4)


def test_a_map_may_be_undefined_outside_the_set():
    problem = fb.Inclusion(fb.Orthant(), lambda z: z**1.5 + jnp.array([1.0, -8.0]))
    np.testing.assert_allclose(fb.solve(problem, jnp.ones(2)).x, [0, 4], atol=1e-6)


def test_the_warning_says_that_a_map_may_be_merely_monotone():
    problem = fb.Inclusion(None, lambda z: jnp.stack([z[1] - 1, -z[0]]), beta=1.0)
    with pytest.warns(fb.SolverWarning, match="merely monotone"):
        assert not fb.solve(problem, jnp.zeros(2), max_iter=200).success
