"""With `axis`, a function is the sum of its plain form over the slices."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.functions.atoms import Kind
from tests.problems import clarabel

RNG = np.random.default_rng(0)
X, A = RNG.normal(size=(4, 3)), RNG.normal(size=(2, 4))
SIZES, ENTRIES = np.array([0.5, 1.0, 2.0]), RNG.uniform(0.6, 1, (4, 3))
# Each parameter has the columns on its last axis.
COLUMNS = {
    fb.Simplex: [SIZES],
    fb.CappedSimplex: [SIZES, ENTRIES],
    fb.L1Ball: [SIZES],
    fb.L2Ball: [np.array([0.5, 0.0, np.inf])],
    fb.L2: [SIZES],
    fb.LInf: [SIZES],
    fb.Distance: [SIZES],
    fb.Hyperplane: [ENTRIES, SIZES],
    fb.HalfSpace: [ENTRIES, -SIZES],
    fb.AffineSet: [ENTRIES[:2]],
}


def make(kind, parameters, **options):
    return kind(*{fb.AffineSet: [A], fb.Distance: [fb.L2Ball(0.5)]}.get(kind, []), *parameters, **options)


@jax.jit
def answers(f, x, steps):
    pooled = f._pool(steps)
    vectors = f.prox(x, 0.7), pooled, f._prox_pooled(x, pooled), f._domain_support(x)[0], f._recession(x)[0]
    return vectors, (f(vectors[0]), f._domain_support(x)[1], f._recession(x)[1], fb.Conjugate(f)._penalty(x))


@pytest.mark.parametrize("kind", COLUMNS)
def test_each_column_is_treated_as_a_vector_alone(kind):
    f = make(kind, COLUMNS[kind], axis=0)
    vectors, numbers = answers(f, X, ENTRIES)
    alone = [
        answers(make(kind, [p[..., j] for p in COLUMNS[kind]]), X[:, j], ENTRIES[:, j]) for j in range(3)
    ]
    assert_allclose(vectors, np.stack([v for v, _ in alone], -1), atol=1e-12)
    assert_allclose(numbers, np.sum([n for _, n in alone], 0), atol=1e-12)
    assert f._admissible() and not f._empty()
    assert [atom.entries.tolist() for atom in f._atoms(X)] == [np.arange(12).reshape(4, 3).T.tolist()]


def test_tuples_negative_axes_pytrees_and_the_shapes_of_parameters():
    x = {"a": RNG.normal(size=(2, 3, 4)), "b": RNG.normal(size=(5, 1, 2))}
    lengths = jax.tree.map(lambda x: np.sqrt(np.sum(x**2, (0, 2), keepdims=True)), x)
    for radius in (0.1 * SIZES, 0.1 * SIZES[None, :, None]):
        f = fb.L2Ball({"a": radius, "b": 0.2}, axis=(-1, 0))
        assert_allclose(f.project(x)["a"], 0.1 * SIZES[:, None] * x["a"] / lengths["a"])
        assert_allclose(f.project(x)["b"], 0.2 * x["b"] / lengths["b"])
    assert [(a.kind, a.entries.shape, a.entries.min()) for a in f._atoms(x)] == [
        (Kind.BALL, (3, 8), 0),
        (Kind.BALL, (1, 10), 24),
    ]
    # A vector runs along the axis, even where broadcasting would fit it to the other.
    assert_allclose(SIZES @ fb.Hyperplane(SIZES, 2.0, axis=0).project(X[:3]), 2)
    assert_allclose(fb.AffineSet(A, 1.0, axis=-1).project(X.T) @ A.T, 1)


def test_complex_slices_keep_their_phases():
    z = X + 1j * ENTRIES
    lengths = np.linalg.norm(z, axis=1, keepdims=True)
    assert_allclose(fb.L2Ball(0.5, axis=1).project(z), 0.5 * z / lengths)
    assert_allclose(fb.LInf(SIZES, axis=0)(z), SIZES @ np.abs(z).max(0))


def test_one_empty_slice_empties_the_set():
    flat = ENTRIES * [1, 0, 1]
    assert fb.Hyperplane(flat, SIZES, axis=0)._empty() and not fb.Hyperplane(flat, flat[0], axis=0)._empty()
    assert fb.CappedSimplex([1.0, 4.0], SIZES, axis=1)._empty()
    assert fb.CappedSimplex(1.0, flat, axis=0)._empty() and not fb.CappedSimplex(1.0, flat, axis=1)._empty()
    assert not fb.CappedSimplex(2.0, ENTRIES[:1], axis=0)._empty()
    assert fb.AffineSet(A[[0, 0]], [[1.0, 1.0], [1.0, 2.0]], axis=0)._empty()
    assert jax.jit(lambda total: fb.Simplex(total, axis=0)._empty())(SIZES - 0.7)


def test_a_pickle_without_an_axis_opens():
    old = fb.Simplex(2.0)
    del vars(old)["axis"]
    assert_allclose(jax.jit(lambda f: f.project(np.ones((2, 2))))(pickle.loads(pickle.dumps(old))), 0.5)


def test_simplices_as_f_and_balls_as_g_with_a_derivative():
    target, x = 2 * X, cp.Variable((4, 3))

    def reference(total):
        rows = cp.norm(x[1:] - x[:-1], axis=1) <= 0.4
        clarabel(cp.sum_squares(x - target), [x >= 0, cp.sum(x, 0) == total, rows], tol=1e-11)
        return x.value

    def solved(total):
        f, g = fb.Simplex(total, axis=0), fb.L2Ball(0.4, axis=1)
        fit = fb.LeastSquares(lambda x: x, target)
        return fb.solve(fb.Composite(f, fit, A=lambda x: jnp.diff(x, axis=0), g=g)).x

    along = np.array([1.0, -1.0, 0.5])
    found, slope = jax.jvp(solved, (SIZES,), (along,))
    assert_allclose(found, reference(SIZES), atol=1e-5)
    assert_allclose(
        slope, (reference(SIZES + 1e-2 * along) - reference(SIZES - 1e-2 * along)) / 2e-2, atol=2e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fb.Simplex(axis=1.0), "axis must be an int"),
        (lambda: jax.jit(lambda axis: fb.L2(axis=axis))(0), "not traced"),
        (lambda: fb.Simplex(axis=2).project(X), r"axis is 2, which is out of range .* \(4, 3\)"),
        (lambda: fb.LInf(axis=(0, -2))(X), "names an axis twice"),
        (lambda: fb.Simplex(SIZES, axis=1).project(X), r"total must be a scalar or have shape \(4,\)"),
        (lambda: fb.Simplex(-SIZES, axis=1), "total must be non-negative"),
        (lambda: fb.L1Ball({"a": 1.0}, axis=1).project(X), "radius must be .* structured like"),
        (lambda: fb.HalfSpace(SIZES, axis=0).project(X), r"the shape of a slice, \(4,\)"),
        (lambda: fb.CappedSimplex(3.5, axis=1).project(X), "total must be at most"),
        (lambda: fb.AffineSet(A, np.ones((2, 5)), axis=0).project(X), "b is for slices"),
        (lambda: fb.L2(axis=0).prox(X, ENTRIES), "step must be a scalar"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("cap", [0.25, np.full((1, 3), 0.25)], ids=["scalar", "broadcast"])
@pytest.mark.slow
def test_caps_that_fall_short_only_once_broadcast_make_a_problem_infeasible(cap):
    def status(total):
        fit = fb.LeastSquares(lambda x: x, jnp.arange(6.0).reshape(2, 3))
        return fb.solve(fb.Composite(fb.CappedSimplex(total, cap, axis=1), fit)).status

    assert jax.vmap(status)(jnp.array([0.5, 1.0])).tolist() == [fb.Status.SOLVED, fb.Status.INFEASIBLE]
