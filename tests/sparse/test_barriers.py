"""The mathematics of each cone's scaling, and of a prox whose steps differ in a block, with no solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.engine.interior.cones import Pair
from fastfb_jax.engine.interior.sets import SETS
from fastfb_jax.functions.cones import RotatedCone
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems import blocks
from fastfb_jax.problems.terms import Term

pytestmark = [pytest.mark.quick, pytest.mark.x64]

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
ALPHA = 0.3


def matrix(v):
    return (v.reshape(3, 3) + v.reshape(3, 3).T) / 2


def power(v):
    mean = v[0] ** ALPHA * v[1] ** (1 - ALPHA)
    return -jnp.log(mean - v[2]) - jnp.log(mean + v[2]) - (1 - ALPHA) * jnp.log(v[0]) - ALPHA * jnp.log(v[1])


def exponential(v):
    return -jnp.log(v[1] * jnp.log(v[2] / v[1]) - v[0]) - jnp.log(v[1]) - jnp.log(v[2])


def lorentz(first, determinant):
    return -jnp.log(determinant) / 2 + 0 * jnp.log(first)


# Each with its shape and its barrier, which is NaN outside.
CONES = {
    "second-order": (fb.SecondOrderCone(), (4,), lambda v: lorentz(v[0], v[0] ** 2 - v[1:] @ v[1:])),
    "rotated": (RotatedCone(), (4,), lambda v: lorentz(v[0], 2 * v[0] * v[1] - v[2:] @ v[2:])),
    "semidefinite": (
        fb.PSDCone(),
        (3, 3),
        lambda v: -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(matrix(v)))).sum(),
    ),
    "exponential": (fb.ExponentialCone(), (3,), exponential),
    "power": (fb.PowerCone(ALPHA), (3,), power),
}


def term_of(function, shape):
    return Term(function, Layout.of(np.zeros(shape)))


@functools.partial(jax.jit, static_argnums=0)
def scaling(name, noise):
    """At a random s, and at the y of another random point."""
    function, shape, barrier = CONES[name]
    term = term_of(function, shape)
    (atom,), size = term.atoms(noise.dtype), noise.shape[1]
    cone_set, gradient = SETS[atom.kind](atom, noise.dtype), jax.grad(barrier)
    centre, noise = cone_set.centre(noise[:1])[0], cone_set.lift(noise)
    s, shadow = (term.prox(v, 1.0) + 0.05 * centre for v in noise[:2])
    y = -gradient(shadow)
    cone, factors = cone_set.cone(s[None], y[None]), jnp.sqrt(blocks.balanced(term, jnp.exp(noise[2])))
    factors /= term.pool(factors)
    frame, values = cone_set.hessian(cone, factors[None])

    def hessian(v):
        return cone.unscale(cone.scale(v[None]))[0]

    ds, dy = noise[3], noise[4]
    dy_scaled = jnp.linalg.lstsq(jax.jacfwd(lambda v: cone.unscale(v[None])[0])(jnp.zeros(size)), dy)[0]
    change, zero = Pair(cone.scale(ds[None]), dy_scaled[None]), jnp.zeros((1, size))
    length = 1 / cone.inverse_reach(Pair(change.s, zero)).max()
    v = jnp.linalg.lstsq(jax.hessian(barrier)(s), dy)[0]
    third = jax.jvp(lambda s: jax.jvp(gradient, (s,), (ds,))[1], (s,), (v,))[1]
    return {
        "the centre": (-gradient(centre), centre),
        "s": (hessian(s), y),
        "the shadow": (hessian(shadow), -gradient(s)),
        "the point": (cone.point, cone.scale(s[None])),
        "the frame": (frame.back(values * frame.into(ds[None]))[0], factors * hessian(factors * ds)),
        "the target": (cone.unscale(cone.target(0.7, Pair(zero, zero)))[0], -0.7 * gradient(s)),
        "the corrector": (cone.unscale(cone.target(0.0, change))[0], third / 2),
    }, (length, barrier(s + 0.999 * length * ds), barrier(s + (2 if size == 3 else 1.01) * length * ds))


@pytest.mark.parametrize("name", CONES)
@given(generators)
def test_a_scaling_agrees_with_the_derivatives_of_its_barrier(name, rng):
    pairs, (length, before, beyond) = scaling(name, rng.normal(size=(5, np.prod(CONES[name][1]))))
    for label, (found, right) in pairs.items():
        # Jordan's product gives a symmetric cone a corrector of its own.
        if label != "the corrector" or name in ("exponential", "power"):
            assert_allclose(found, right, atol=1e-5 * np.abs(right).max(), err_msg=label)
    # The reach of a cone of three entries is only a lower bound.
    if 0 < length < 0.6:
        assert np.isfinite(before) and np.isnan(beyond)


SCALABLE = {name: CONES[name][:2] for name in CONES if name != "second-order"}
SCALABLE["a shifted conjugate"] = fb.Shifted(fb.Conjugate(fb.ExponentialCone()), 0.5), (2, 3)
SCALABLE["log det"] = fb.LogDet(0.7), (3, 3)


@jax.jit
def in_a_metric(term, v, steps):
    steps = blocks.balanced(term, steps)
    nearest, factors = term.prox(v, steps), jnp.sqrt(steps / term.pool(steps))
    rotation, values = blocks.diagonalised(term, v, steps, factors)
    rebuilt = jax.vmap(lambda e: factors * rotation.back(values * rotation.into(e / factors)), 0, 1)
    # A point is the prox at one step exactly if it is at any other, from the same subgradient.
    again = term.prox(nearest + (v - nearest) / steps, 1.0)
    return nearest, again, rebuilt(jnp.eye(len(v))), jax.jacfwd(term.prox)(v, steps)


@pytest.mark.parametrize("name", SCALABLE)
@given(generators)
def test_a_prox_takes_balanced_steps(name, rng):
    term = term_of(*SCALABLE[name])
    v, steps = rng.normal(size=term.layout.size), 10 ** rng.uniform(-2, 2, term.layout.size)
    nearest, again, rebuilt, jacobian = in_a_metric(term, v, steps)
    assert_allclose(again, nearest, atol=1e-9)
    assert_allclose(rebuilt, jacobian, atol=1e-8)


def test_the_derivative_in_a_power_cone_s_exponent_holds_in_any_metric():
    prox = jax.jit(
        lambda alpha: term_of(fb.PowerCone(alpha), (3,)).prox(np.array([1.0, 2, 4]), np.array([0.1, 5, 1]))
    )
    assert_allclose(jax.jacfwd(prox)(0.3), (prox(0.3 + 1e-6) - prox(0.3 - 1e-6)) / 2e-6, rtol=1e-6)
