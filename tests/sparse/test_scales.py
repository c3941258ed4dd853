"""Barriers and cones whose solutions lie many orders from their data, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb

pytestmark = pytest.mark.usefixtures("x64_off")

COSTS = np.float32([np.logspace(-decades / 2, decades / 2, 6) for decades in (0, 6, 13, 20)])


def solved(problem, *data, x0=None):
    return jax.device_get(jax.jit(jax.vmap(lambda *one: fb.solve(problem(*one), x0)))(*map(np.float32, data)))


def scaled(rng, shape, decades):
    """Factors for 100 instances, each with a spread of its own."""
    return 10 ** (rng.uniform(-1, 1, (100, *shape)) * rng.uniform(0, decades, (100, 1, 1)))


@pytest.mark.parametrize("function", [fb.LogBarrier, fb.LogDet])
def test_a_barrier_beside_costs_of_any_size(function):
    shaped = jnp.diag if function is fb.LogDet else jnp.asarray
    found = solved(lambda c: fb.Composite(function(), fb.Linear(shaped(c))), COSTS)
    assert found.success.all()
    assert_allclose(jax.vmap(shaped)(found.x), 1 / COSTS, rtol=1e-6)


def test_risk_parity():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=(100, 12, 6)) * scaled(rng, (1, 6), 3) * scaled(rng, (1, 1), 2)
    covariance = np.float32(returns.mT @ returns)
    found = solved(lambda S: fb.Composite(fb.LogBarrier(), fb.Quadratic(S)), covariance)
    assert found.success.all()
    assert_allclose(found.x * (np.float64(covariance) @ found.x[..., None])[..., 0], 1, rtol=1e-4)


def test_proportional_fairness():
    rng = np.random.default_rng(1)
    A = rng.uniform(size=(100, 4, 6)) * scaled(rng, (1, 6), 6) * scaled(rng, (4, 1), 3)
    # The cost is far too small to say how large the prices are.
    cost = A.min(1) * np.repeat([0, 1e-12], 50)[:, None]
    found = solved(
        lambda A, c: fb.Composite(fb.LogBarrier(), fb.Linear(c), A=A, g=fb.Box(None, 1.0)), A, cost
    )
    assert found.success.all()
    assert_allclose(np.einsum("bi,bij,bj->bj", found.dual, A, found.x), 1, rtol=1e-5)
    assert_allclose(np.max(A @ found.x[..., None], (1, 2)), 1, rtol=1e-5)


def test_the_least_ellipsoid_around_points():
    def problem(V):
        A = (V[:, :, None] * V[:, None]).reshape(9, 9)
        return fb.Composite(fb.LogDet(), A=A, g=fb.Box(None, 1.0))

    rng = np.random.default_rng(2)
    V = rng.normal(size=(100, 9, 3)) * scaled(rng, (1, 3), 3) * scaled(rng, (1, 1), 3)
    found = solved(problem, V, x0=jnp.zeros((3, 3)))
    assert found.success.all()
    # John's conditions.
    assert_allclose(np.einsum("bk,bki,bkj,bji->bi", found.dual, V, V, found.x), 1, rtol=1e-3)
    assert_allclose(np.einsum("bki,bij,bkj->bk", V, found.x, V).max(1), 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("cone", "rows"),
    [
        (fb.PowerCone(0.5), lambda x, one, z: jnp.stack([x, one, z])),
        (fb.PSDCone(), lambda x, one, z: jnp.array([[x, z], [z, one]])),
    ],
)
def test_a_cheap_resource_is_no_ray(cone, rows):
    """max √x − c·x."""

    def problem(c):
        h = fb.Linear(jnp.stack([c, -1]))
        return fb.Composite(h=h, A=lambda v: rows(v[0], 0.0, v[1]), b=-rows(0.0, 1.0, 0.0), g=cone)

    c = np.array([1e-2, 1e-8, 1e-11, -1])
    found = solved(problem, c)
    assert found.status.tolist() == [fb.Status.SOLVED] * 3 + [fb.Status.UNBOUNDED]
    assert_allclose(found.x[:3, 0], 1 / (2 * c[:3]) ** 2, rtol=1e-5)


def test_nor_is_a_large_entropy():
    """max c·x − x·log x."""
    A, b, c = np.eye(3, 2), np.array([0, 0, -1.0]), np.array([1.0, 23, 28])
    found = solved(
        lambda c: fb.Composite(h=fb.Linear(-jnp.stack([1, c])), A=A, b=b, g=fb.ExponentialCone()), c
    )
    assert found.success.all()
    assert_allclose(found.x[:, 1], np.exp(c - 1), rtol=1e-5)


def test_a_large_exponential_is_feasible():
    """min t with exp(x) ≤ t ≤ cap."""

    def problem(x, cap):
        rows = {"A": np.eye(3)[:, 2:], "b": -jnp.stack([x, 1, 0]), "g": fb.ExponentialCone()}
        return fb.Composite(fb.Box(None, cap), fb.Linear(jnp.ones(1)), **rows)

    x = np.array([5.0, 44, 52, 60, 84, 5, 28])
    found = solved(problem, x, [np.inf] * 5 + [1e2, 5e11])
    assert found.status.tolist() == [fb.Status.SOLVED] * 5 + [fb.Status.INFEASIBLE] * 2
    assert_allclose(found.x[:5, 0], np.exp(x[:5]), rtol=1e-5)
