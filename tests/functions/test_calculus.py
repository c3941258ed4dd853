"""Conjugates, separable sums and wrappers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.functions.catalogue import CASES, RAMP, WAVE


class Duck:
    """|x|, with no base class."""

    def __call__(self, x):
        return jnp.sum(jnp.abs(x))

    def prox(self, x, step):
        return x - jnp.clip(x, -step, step)


def spectral_ball(x, step):
    u, s, vt = np.linalg.svd(x, full_matrices=False)
    return u * np.minimum(s, 0.7)[None] @ vt


def barrier_conjugate(x, step):
    return (x - np.sqrt(x * x + 4 * step)) / 2


@pytest.mark.parametrize(
    ("f", "conjugate_prox"),
    [
        (fb.L2(0.7), lambda x, step: x * min(1, 0.7 / np.linalg.norm(x))),
        (fb.L1Ball(0.7), fb.LInf(0.7).prox),
        (fb.LInfBall(0.7), fb.L1(0.7).prox),
        (fb.SquaredL2(4.0), fb.SquaredL2(0.25).prox),
        (fb.Huber(0.7), lambda x, step: np.clip(x / (1 + step), -0.7, 0.7)),
        (fb.Hinge(0.7), lambda x, step: np.clip(x - step, -0.7, 0)),
        (fb.Quantile(0.2), lambda x, step: np.clip(x, -0.8, 0.2)),
        (fb.LogBarrier(), barrier_conjugate),
        (fb.NuclearNorm(0.7), spectral_ball),
        (fb.SecondOrderCone(), lambda x, step: -fb.SecondOrderCone().project(-x)),
    ],
    ids=lambda item: type(item).__name__,
)
def test_moreau_identity(f, conjugate_prox):
    ours, theirs = jax.jit(fb.Conjugate(f).prox), conjugate_prox
    for x in np.random.default_rng(0).normal(size=(5, 2, 3)):
        assert_allclose(ours(x, 0.6), theirs(x, 0.6), atol=1e-14)


@pytest.mark.parametrize("name", [name for name in CASES if name != "SeparableSum"])
def test_conjugate_value_meets_fenchel_young_with_equality(name):
    @jax.jit
    def sides(x, p):
        f = CASES[name].make(p)
        u = f.prox(x, 1.0)
        return fb.Conjugate(f)(x - u), jnp.vdot(u, x - u) - f._penalty(u)

    rng = np.random.default_rng(0)
    for _ in range(10):
        assert_allclose(*sides(2 * rng.normal(size=CASES[name].shape), rng.uniform(0.3, 0.9, 3)), atol=1e-9)


@jax.jit
def value(f, x):
    return f(x)


@pytest.mark.parametrize(
    "f",
    [
        fb.L1(),
        fb.Huber(),
        fb.Hinge(),
        fb.SquaredL2(0.0),
        fb.LogBarrier(),
        fb.Hyperplane(1.0),
        fb.Distance(fb.L2Ball()),
        fb.Conjugate(fb.Box(0, 1)),
        fb.SeparableSum(None),
    ],
    ids=lambda f: type(f).__name__,
)
def test_conjugate_is_infinite_outside_its_domain(f):
    assert value(fb.Conjugate(f), WAVE) == np.inf


def test_conjugate_of_a_users_function_is_right_or_nan():
    assert value(fb.Conjugate(Duck()), WAVE / 4) == 0
    assert np.isnan(value(fb.Conjugate(Duck()), WAVE))
    assert np.isnan(value(fb.Conjugate(fb.Prox(Duck().prox)), WAVE / 4))


def test_a_separable_sum_gives_each_block_its_own_step():
    f = fb.SeparableSum({"a": fb.L1(), "b": fb.Scaled(fb.L2(), 2.0), "c": None, "d": Duck()})
    x = {"a": WAVE, "b": (np.float32([3]), np.float32([4])), "c": WAVE, "d": WAVE}
    steps = {"a": RAMP, "b": (np.float32([0.25]), np.float32([1])), "c": RAMP, "d": RAMP * 0 + 0.5}
    u = jax.jit(lambda x, steps: f._prox_pooled(x, f._pool(steps)))(x, steps)
    assert_allclose(u["a"], [0.5, -1.25, 0, 0, 0, 0])
    assert_allclose(u["b"], [[2.4], [3.2]], rtol=1e-6)
    assert_allclose(u["c"], WAVE)
    assert_allclose(u["d"], [0.5, -1.5, 0, 0, 1, -0.5], atol=1e-7)


@pytest.mark.parametrize(
    "f", [fb.GroupLasso(), fb.GroupLasso(groups=[[0, 0], [1, 1]])], ids=["axis", "labels"]
)
def test_each_group_has_its_own_step(f):
    x, steps = np.array([[3.0, 4.0], [3.0, 4.0]]), np.array([[0.5, 2.0], [2.5, 2.5]])
    assert_allclose(jax.jit(lambda: f._prox_pooled(x, f._pool(steps)))(), [[2.4, 3.2], [1.5, 2.0]])


def test_spectral_blocks_of_a_sum_run_in_a_batch():
    f = fb.SeparableSum([fb.PSDCone(), fb.Scaled(fb.NuclearNorm(), 0.5)])
    x = np.random.default_rng(0).normal(size=(64, 1, 1)) * np.eye(4)[None]
    positive, shrunk = jax.jit(jax.vmap(lambda x: f.prox([x, x], 1.0)))(x)
    assert_allclose(positive, np.maximum(x, 0), atol=1e-14)
    assert_allclose(shrunk, x - np.clip(x, -0.5, 0.5), atol=1e-14)


def test_wrappers_pass_on_structure():
    smooth = fb.Tilted(fb.Scaled(fb.Shifted(fb.Huber(), WAVE), 2.0), 1.0)
    assert smooth.separable and smooth._smooth and smooth._variable().shape == WAVE.shape
    assert fb.Conjugate(smooth).separable and not fb.Conjugate(smooth)._smooth
    assert fb.SeparableSum([smooth, None]).separable and fb.SeparableSum([smooth, None])._variable() is None
    mixed = fb.SeparableSum([smooth, fb.Hyperplane(WAVE)])
    assert not mixed.separable and not mixed._smooth and len(mixed._variable()) == 2
    assert fb.SeparableSum([None, fb.Shifted(fb.Box(1, 0), 1.0)])._empty()


def test_a_prox_without_a_value_adds_nothing_to_an_objective():
    f = fb.Scaled(fb.Prox(Duck().prox), 2.0)
    assert np.isnan(f(WAVE)) and f._penalty(WAVE) == 0
