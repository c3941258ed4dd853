"""The predictor-corrector step by itself, with no stopping rule and no Newton step around it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.base import loops
from fastfb_jax.engine.interior.barriers import barriers
from fastfb_jax.engine.interior.finish import Nearest
from fastfb_jax.engine.interior.lines import Proximal
from fastfb_jax.engine.interior.step import step
from fastfb_jax.engine.newton.phase import Shared
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.engine.state import SolverData
from fastfb_jax.problems.scaling import unit_scaling
from fastfb_jax.problems.standardise import standardise

pytestmark = [pytest.mark.quick, pytest.mark.x64]

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
CONES = {
    "orthant": (fb.Orthant(), (6,)),
    "second-order": (fb.SecondOrderCone(), (2, 4)),
    "exponential": (fb.ExponentialCone(), (2, 3)),
    "semidefinite": (fb.PSDCone(), (3, 3)),
}
SIZE, STEPS = 4, 20


@functools.partial(jax.jit, static_argnums=0)
def course(name, K, b, q):
    """x, the linear residuals and Σ sᵀy before each step on min ½‖x‖² + qᵀx with Kx − b in the cone."""
    problem = fb.Composite(h=fb.Quadratic(jnp.eye(SIZE), q), A=lambda x: K @ x, b=b, g=CONES[name][0])
    form = standardise(problem, None)[0].compact()
    scales = ResidualScales.of(form, unit_scaling(form.structure), jnp.asarray(1e-8))
    data = SolverData(form, scales, None, None, None, None, None, options=None, in_blocks=False)
    ones, no = jnp.ones_like(scales.units), jnp.asarray(False)
    origin = form.point(form.image(0 * q), 0 * ones)
    lines = loops.zeros_like_result(lambda: Nearest(form, origin, ones).lines())

    def turn(carry):
        point, pairs = carry
        force = form.gradient(point.x) + point.mu + form.K.adjoint(point.dual)
        atoms = list(zip(barriers(form, point), pairs, strict=True))
        slacks = [atom.masked(atom.slack - pair.s).ravel() for atom, pair in atoms]
        gap = sum(jnp.sum(atom.masked(pair.s * pair.y)) for atom, pair in atoms)
        found = step(data, Shared.of(data), point, force, pairs, Proximal(ones, 1e-13, 1e-13), lines, no, no)
        moved = form.point(form.image(point.x + found.dx), point.multipliers + found.dw)
        return (moved, found.pairs), (point.x, jnp.concatenate([force, *slacks]), gap, found.sound)

    return loops.scan(turn, (origin, [atom.start(ones, 1.0, 1.0) for atom in barriers(form, origin)]), STEPS)[
        1
    ]


@functools.partial(jax.jit, static_argnums=0)
def complementary(name, v):
    """Moreau's decomposition, into a point of the cone and a normal there."""
    inside = CONES[name][0].prox(v, 1.0)
    return inside, v - inside


@pytest.mark.parametrize("name", CONES)
@settings(max_examples=10)
@given(generators)
def test_steps_shrink_all_residuals_alike_and_approach_a_planted_solution(name, rng):
    shape = CONES[name][1]
    K, v, x = rng.normal(size=(*shape, SIZE)), rng.normal(size=shape), rng.normal(size=SIZE)
    if name == "semidefinite":
        K, v = K + K.swapaxes(0, 1), v + v.T
    u, dual = map(np.asarray, complementary(name, v))
    xs, residuals, gaps, sound = map(
        np.asarray, course(name, K, K @ x - u, -x - np.tensordot(dual, K, v.ndim))
    )
    # The steps are not meant to go on from the level of rounding.
    last = np.argmax(gaps < 1e-7 * gaps[0])
    assert last > 0 and sound[:last].all() and (gaps[: last + 1] > 0).all()
    shares = residuals[: last + 1] @ residuals[0] / (residuals[0] @ residuals[0])
    assert_allclose(
        residuals[: last + 1], np.outer(shares, residuals[0]), atol=1e-7 * abs(residuals[0]).max()
    )
    assert abs(shares[-1]) < 1e-5
    assert_allclose(xs[last], x, atol=1e-2)
