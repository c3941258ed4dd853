"""Degenerate parameters, hard points, pytrees and bad arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.functions.catalogue import MIX, RAMP, WAVE


def by_class(item):
    return type(item).__name__


def prox_and_jacobian(f, x):
    def prox(f, x):
        return (f.prox(x, 1.0),) * 2

    jacobian, u = jax.jit(jax.jacfwd(prox, 1, has_aux=True))(f, np.asarray(x, float))
    return np.asarray(u), np.reshape(jacobian, (u.size, u.size))


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        *((kind(0.0), 1) for kind in (fb.L2, fb.LInf, fb.GroupLasso, fb.NuclearNorm, fb.Hinge, fb.Huber)),
        *((kind(np.inf), 1) for kind in (fb.L1Ball, fb.L2Ball)),
        *((kind(0.0), 0) for kind in (fb.L1Ball, fb.L2Ball, fb.Simplex, fb.CappedSimplex)),
    ],
    ids=by_class,
)
def test_degenerate_parameters_give_the_identity_or_zero(f, slope):
    x = np.array([[1.0, 1.0], [0.0, 0.0]])
    u, jacobian = prox_and_jacobian(f, x)
    assert_allclose(u, slope * x, atol=1e-15)
    assert_allclose(jacobian, slope * np.eye(4), atol=1e-15)


def test_a_vertex_of_the_capped_simplex_is_flat_and_follows_the_total():
    x = np.array([10.0, 10.0, 0.0, -1.0])
    slopes = jax.jit(jax.jacfwd(lambda x, total: fb.CappedSimplex(total).project(x), (0, 1)))(x, 2.0)
    assert_allclose(slopes[0], 0)
    assert_allclose(slopes[1], [0, 0, 1, 0])


def test_simplices_are_accurate_beside_huge_entries():
    project = jax.jit(lambda f, x: f.project(x))
    assert_allclose(project(fb.Simplex(), np.float32([1e6 + 0.5, 1e6, -1e30])), [0.75, 0.25, 0])
    assert_allclose(project(fb.CappedSimplex(2.0), np.float32([1e30, 0.5, 0, -1e30])), [1, 0.75, 0.25, 0])


@pytest.mark.parametrize(
    ("f", "values"), [(fb.PSDCone(), [2, 2, -1, -1]), (fb.NuclearNorm(), [3, 3, 0, 0])], ids=by_class
)
def test_jacobian_is_exact_at_repeated_values(f, values):
    rng = np.random.default_rng(0)
    q, d = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(4, 4))
    x, prox = q @ np.diag(values) @ q.T, jax.jit(lambda x: jax.jvp(lambda x: f.prox(x, 1.0), (x,), (d,)))
    assert_allclose(prox(x)[1], (prox(x + 1e-6 * d)[0] - prox(x - 1e-6 * d)[0]) / 2e-6, atol=1e-8)


@pytest.mark.parametrize("f", [fb.PSDCone(), fb.NuclearNorm(0.0)], ids=by_class)
def test_second_derivative_survives_a_scan_at_repeated_values(f):
    def loss(x):
        return jnp.sum(jax.lax.scan(lambda x, _: (f.prox(x, 1.0), None), x, length=2)[0] ** 2) / 2

    d = np.array([[1.0, 2.0], [2.0, -1.0]])
    assert_allclose(jax.jit(lambda x: jax.jvp(jax.grad(loss), (x,), (d,))[1])(np.eye(2)), d, atol=1e-15)


@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 8), (np.float64, 18)])
def test_exponential_cone_at_badly_scaled_points_and_on_its_surface(dtype, decades):
    rng, project = np.random.default_rng(0), fb.ExponentialCone().project
    v = dtype(rng.normal(size=(5000, 3)) * 10 ** rng.uniform(-decades, 0, (5000, 3)))
    tolerance = 16 * np.finfo(dtype).eps * np.abs(v).max(1, keepdims=True)
    run = jax.jit(lambda v: jax.jvp(project, (v,), (v,)))
    u, along_v = jax.device_get(run(v))
    again, slope = jax.device_get(run(u))
    # The parts of v lie in the cone and in its polar, and the projection is homogeneous.
    for error in (again - u, run(v - u)[0], along_v - u, slope - u):
        assert np.all(np.abs(error) <= tolerance)


@pytest.mark.parametrize(
    "f",
    [fb.LInf(), fb.Huber(), fb.CappedSimplex(2.0), fb.HalfSpace(1.0, -1.0), fb.Distance(fb.L2Ball())],
    ids=by_class,
)
def test_a_pytree_is_one_long_vector(f):
    x = {"a": WAVE[:4].reshape(2, 2), "b": (WAVE[4], WAVE[5:])}
    (u, value), (flat_u, flat_value) = jax.jit(lambda: [(f.prox(x, 0.5), f(x)) for x in (x, WAVE)])()
    assert jax.tree.map(np.shape, u) == jax.tree.map(np.shape, x)
    assert_allclose(np.concatenate(jax.tree.leaves(u), None), flat_u, atol=1e-6)
    assert_allclose(value, flat_value, rtol=1e-6)


@pytest.mark.parametrize(
    ("f", "support", "kept"),
    [
        (fb.Simplex(2.0), 3, 0),
        (fb.CappedSimplex(2.5), 2.75, 0),
        (fb.L1Ball(2.0), 4, 0),
        (fb.Orthant(), 0, np.maximum(WAVE, 0)),
        (fb.Hyperplane(WAVE, 3.0), 3, 0),
        (fb.HalfSpace(-WAVE, 3.0), 0, WAVE),
    ],
    ids=by_class,
)
def test_bounds_are_tight(f, support, kept):
    (_, bound), (direction, _) = jax.jit(lambda: (f._domain_support(WAVE), f._recession(WAVE)))()
    assert_allclose(bound, support, atol=1e-6)
    assert_allclose(direction, kept, atol=1e-6)


def test_empty_sets_and_inadmissible_traced_parameters():
    A = MIX @ np.stack([RAMP, WAVE])
    assert fb.AffineSet(A, [1.0, 1.0, 3.0])._empty() and not fb.AffineSet(A, [1.0, 1.0, 2.0])._empty()
    assert fb.Hyperplane(0.0, 1.0)._empty() and not fb.HalfSpace(0.0, 1.0)._empty()
    assert fb.CappedSimplex(8.0, RAMP)._empty()

    @jax.jit
    def faults(bad):
        kinds = fb.L2, fb.GroupLasso, fb.Huber, fb.Quantile, fb.LogBarrier, lambda w: fb.Scaled(fb.L1(), w)
        sets = fb.Simplex, fb.L1Ball, fb.LInfBall
        return [~kind(bad)._admissible() for kind in kinds] + [kind(bad)._empty() for kind in sets]

    assert all(faults(-0.5)) and not any(faults(0.5))


def test_nan_passes_through():
    functions = (
        fb.Simplex(),
        fb.CappedSimplex(),
        fb.NuclearNorm(),
        fb.PSDCone(),
        fb.ExponentialCone(),
        fb.Hinge(),
    )
    results = jax.jit(lambda x: [f.prox(x, 1.0) for f in functions])(np.full((3, 3), np.nan))
    assert [by_class(f) for f, u in zip(functions, results, strict=True) if not np.isnan(u).any()] == []
    fb.L2(np.nan), fb.Quantile(np.nan), fb.LogBarrier(np.nan), fb.Scaled(fb.L1(), np.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fb.L2(-1.0), "weight must be non-negative"),
        (lambda: fb.L2Ball([1.0, 2.0]), "radius must be a scalar"),
        (lambda: fb.Quantile(1.5), "level must be between"),
        (lambda: fb.LogBarrier(0.0), "weight must be positive"),
        (lambda: fb.GroupLasso(groups=[0.5, 1]), "groups must be"),
        (lambda: fb.GroupLasso([1.0, 2.0, 3.0], groups=[0, 1]), "each of 2 groups"),
        (lambda: fb.GroupLasso(groups=[0, 1])(WAVE), "groups has shape"),
        (lambda: fb.GroupLasso(axis=1)(WAVE), "axis is 1"),
        (lambda: fb.CappedSimplex(7.0).project(WAVE), "total must be at most"),
        (lambda: fb.AffineSet(MIX, [1.0, 2.0]), "b must have"),
        (lambda: fb.PSDCone().project(MIX), "square"),
        (lambda: fb.ExponentialCone().project(WAVE), "length 3"),
        (lambda: fb.SecondOrderCone().project([WAVE]), "one array"),
        (lambda: fb.L2().prox(WAVE, RAMP), "step must be a scalar"),
        (lambda: fb.Distance(fb.L1()), "to must be a set"),
        (lambda: fb.SeparableSum({"a": fb.L1}), r"functions\['a'\] must be an instance"),
        (lambda: fb.SeparableSum([None, None])(WAVE), "structured like the variable"),
        (lambda: fb.Prox(lambda x, step: jnp.sum(x)).prox(WAVE, 1.0), "prox must return"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
