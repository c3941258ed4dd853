"""What is true of every function."""

import functools
import math

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.functions.catalogue import CASES, every_case, minimise

pytestmark = [pytest.mark.quick, pytest.mark.x64]

seeds = st.integers(0, 2**32 - 1)


def draw(name, rng):
    """A point, the parameters and a step."""
    x = rng.normal(size=CASES[name].shape) * rng.choice([0.3, 1, 3])
    return x, rng.uniform(0.3, 0.9, 3), rng.uniform(0.3, 2)


def evaluate(name, x, p, step):
    f = CASES[name].make(p)
    u = f.prox(x, step)
    return u, f._penalty(u)


@functools.cache
def compiled(name):
    """The prox and the penalty there, and the value at the point itself."""
    return jax.jit(lambda x, p, step: (*evaluate(name, x, p, step), CASES[name].make(p)(x)))


@functools.cache
def derivatives(name):
    """Of ⟨weights, (prox, penalty)⟩ in all arguments: the gradient, and its derivative along a direction."""

    def scalar(arguments, weights):
        u, penalty = evaluate(name, *arguments)
        return jnp.vdot(weights[0], u) + weights[1] * penalty

    return jax.jit(
        lambda at, along, weights: jax.jvp(lambda a: jax.grad(scalar)(a, weights), (at,), (along,))
    )


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@every_case
@given(seed=seeds)
def test_prox_is_optimal_and_firmly_nonexpansive(name, seed):
    rng = np.random.default_rng(seed)
    x, p, step = draw(name, rng)
    y = x + rng.choice([1e-3, 1]) * draw(name, rng)[0]
    (u, f_u, _), (v, f_v, _) = jax.device_get([compiled(name)(point, p, step) for point in (x, y)])
    assert_allclose(compiled(name)(u, p, step)[2], f_u, atol=1e-13)
    assert f_v >= f_u + np.vdot(x - u, v - u) / step - 1e-12
    assert np.vdot(u - v, u - v) <= np.vdot(u - v, x - y) + 1e-13


@every_case
def test_prox_and_value_agree_with_clarabel(name):
    rng = np.random.default_rng(1)
    for _ in range(2):
        x, p, step = draw(name, rng)
        u = cp.Variable(x.shape)
        objective, constraints = CASES[name].split(u, p)
        envelope = minimise(objective + cp.sum_squares(u - x) / (2 * step), constraints)
        ours, penalty, _ = jax.device_get(compiled(name)(x, p, step))
        assert_allclose(penalty + np.sum((ours - x) ** 2) / (2 * step), envelope, atol=1e-7)
        assert_allclose(ours, u.value, atol=1e-4)


@every_case
@settings(max_examples=10)
@given(seed=seeds)
def test_derivatives_agree_with_finite_differences(name, seed):
    rng = np.random.default_rng(seed)
    at, along, weights = draw(name, rng), draw(name, rng), (draw(name, rng)[0], 0.7)
    h = 1e-6
    sides = [tuple(a + sign * h * d for a, d in zip(at, along, strict=True)) for sign in (1, -1)]
    gradient, curvature = derivatives(name)(at, along, weights)
    values = [flat(compiled(name)(*side)[:2]) @ flat(weights) for side in sides]
    gradients = [flat(derivatives(name)(side, along, weights)[0]) for side in sides]
    assert_allclose(flat(gradient) @ flat(along), (values[0] - values[1]) / (2 * h), rtol=1e-6, atol=1e-7)
    assert_allclose(flat(curvature), (gradients[0] - gradients[1]) / (2 * h), rtol=1e-5, atol=1e-6)


@every_case
def test_jacobian_is_symmetric_and_bounded_at_ties_zeros_and_repeated_eigenvalues(name):
    shape = CASES[name].shape
    size, rng = math.prod(shape), np.random.default_rng(2)
    points = [
        np.zeros(shape),
        np.ones(shape),
        -np.ones(shape),
        np.eye(*shape) if shape[1:] else np.eye(size)[0],
    ]
    points += [rng.integers(-2, 3, shape) / 2 for _ in range(12)]
    points += [1e-30 * points[-1], 1e3 * points[-2], draw(name, rng)[0]]
    p, step = np.full(3, 0.5), 1.0
    # A result of the prox lies on the kinks.
    points += [np.asarray(compiled(name)(x, p, step)[0]) for x in points[-6:]]
    along = draw(name, rng)
    for x in points:
        rows = [derivatives(name)((x, p, step), along, (e.reshape(shape), 0.0)) for e in np.eye(size)]
        assert np.isfinite(flat([rows, derivatives(name)((x, p, step), along, (along[0], 1.0))])).all(), x
        jacobian = np.stack([np.ravel(gradient[0]) for gradient, _ in rows])
        assert_allclose(jacobian, jacobian.T, atol=1e-13, err_msg=str(x))
        assert np.abs(np.linalg.eigvalsh(jacobian) - 0.5).max() <= 0.5 + 1e-13, x


@every_case
def test_float32_is_accurate_over_many_magnitudes_under_vmap(name):
    rng = np.random.default_rng(3)
    scales = 10.0 ** np.repeat([-25, -12, -4, 0, 0, 0, 1, 4, 12, 25], 4)
    draws = [draw(name, rng) for _ in scales]
    x = np.float32([scale * x for scale, (x, _, _) in zip(scales, draws, strict=True)])
    p, step = np.float32([d[1] for d in draws]), np.float32([d[2] for d in draws])
    u, penalty = jax.jit(jax.vmap(functools.partial(evaluate, name)))(x, p, step)
    assert u.dtype == penalty.dtype == np.float32
    for ours, *arguments in zip(np.asarray(u), x, p, step, strict=True):
        x64, p64 = map(np.float64, arguments[:2])
        exact = np.asarray(compiled(name)(x64, p64, float(arguments[2]))[0])
        size = max(np.abs(x64).max(), np.abs(exact).max(), 0 if "Cone" in name else 1)
        assert_allclose(ours, exact, rtol=0, atol=2e-6 * size)


@every_case
def test_the_dtype_of_the_variable_wins(name):
    x = jnp.zeros(CASES[name].shape, jnp.float32)
    results = jax.eval_shape(functools.partial(evaluate, name), x, np.full(3, 0.5), np.float64(1))
    assert [result.dtype for result in results] == [np.float32] * 2


@every_case
def test_bounds_on_the_domain_and_on_slopes_are_valid(name):
    @jax.jit
    def bounds(y, p):
        f = CASES[name].make(p)
        return f._domain_support(y), f._recession(y), f._empty(), f._admissible()

    rng = np.random.default_rng(4)
    for _ in range(10):
        d, p, step = draw(name, rng)
        (y, support), (d, slope), empty, admissible = jax.device_get(bounds(d, p))
        assert admissible and not empty and np.isfinite([support, slope]).all()
        for reach in (0, 1, 100):
            x, f_x, _ = jax.device_get(compiled(name)(draw(name, rng)[0] + reach * y, p, step))
            assert np.vdot(y, x) <= support + 1e-11
            assert compiled(name)(x + (reach + 1) * d, p, step)[2] <= f_x + (reach + 1) * slope + 1e-10
