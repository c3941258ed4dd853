"""`precision`, with x64 off unless a test says otherwise."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.engine.plan import plan
from fastfb_jax.problems.standardise import standardise
from tests.test_plan import DEFAULTS

pytestmark = pytest.mark.usefixtures("x64_off")

rng = np.random.default_rng(0)
BASIS = np.linalg.qr(rng.normal(size=(6, 6)))[0]
# Its condition number is 3e6, so plain float32 arithmetic gets no more than one digit.
P = np.float32(BASIS * np.logspace(0, -6.5, 6) @ BASIS.T)
P = np.triu(P) + np.triu(P, 1).T
Q = np.float32(P @ rng.normal(size=6))
INVERSE = np.linalg.inv(np.float64(P))


def layer(q, **options):
    return fb.solve(fb.QP(P, q), **options).x


def closed_form(q):
    return -jnp.matmul(INVERSE, q)


def assert_close(found, expected, rtol=1e-6):
    assert_allclose(found, expected, rtol=0, atol=rtol * np.abs(expected).max())


def has_float64(function, *args):
    return bool(re.search(r"[<x]f64>", jax.jit(function).lower(*args).as_text()))


def test_the_default_reaches_the_resolution_of_float32_and_changes_no_setting():
    before = dict(jax.config.values)
    with jax.numpy_dtype_promotion("strict"):
        solution = fb.solve(fb.QP(P, Q))
    assert dict(jax.config.values) == before
    assert solution.success
    assert_close(solution.x, -INVERSE @ Q)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}


def cubic(f):
    return lambda q: jnp.sum(f(q) ** 3)


def scanned(f):
    return lambda q: jax.lax.scan(lambda total, k: (total + f(k * q), None), 0 * q, 1 + 0 * q[:2])[0]


def both_signs(f):
    return lambda q: jax.vmap(f)(jnp.stack([q, -q]))


NESTINGS = {
    "vmap of jit": lambda f: both_signs(jax.jit(f)),
    "vmap of vmap of grad": lambda f: both_signs(both_signs(jax.grad(cubic(f)))),
    "jacrev of vmap": lambda f: jax.jacrev(both_signs(f)),
    "jacfwd": jax.jacfwd,
    "grad of scan of checkpoint": lambda f: jax.grad(cubic(scanned(jax.checkpoint(f)))),
    "hessian of scan": lambda f: jax.hessian(cubic(scanned(f))),
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(cubic(f))),
}


@pytest.mark.parametrize("name", NESTINGS)
def test_float64_holds_under_every_transformation(name):
    found = jax.jit(NESTINGS[name](layer))(Q)
    with jax.enable_x64(True):
        expected = np.asarray(NESTINGS[name](closed_form)(np.float64(Q)))
    assert found.dtype == np.float32
    assert_close(found, expected, 1e-4)


def test_float32_uses_no_float64_and_does_not_claim_what_it_cannot_know():
    assert has_float64(layer, Q)
    assert not has_float64(jax.value_and_grad(lambda q: layer(q, precision="float32").sum()), Q)
    solver = jax.jit(lambda P, q: fb.solve(fb.QP(P, q), precision="float32"))
    hard = solver(P, Q)
    assert hard.success
    assert_close(hard.x, -INVERSE @ Q, 1e-4)
    # Without pivots there are no compensated sums.
    assert (
        jax.jit(lambda q: fb.solve(fb.QP(P, q), precision="float32", adapt=False))(Q).status
        == fb.Status.MAX_ITER
    )
    easy = solver(P + np.eye(6), Q)
    assert easy.success
    assert_close(easy.x, -np.linalg.solve(P + np.eye(6), Q), 1e-5)


@pytest.mark.parametrize("A", [[[1, 1], [1, 1]], [[1, 1], [1, 1.0001]], [[3, 0], [3, 2e-4]]], ids=str)
@pytest.mark.slow
def test_float32_tells_repeated_rows_from_nearly_parallel_ones(A):
    A = np.float32(A)
    b = np.float32(A @ [3.0, 1000.0])
    solution = jax.jit(lambda A, b: fb.solve(fb.QP(np.eye(2), np.zeros(2), A=A, b=b), precision="float32"))(
        A, b
    )
    assert solution.success or (solution.status == fb.Status.MAX_ITER and np.linalg.det(np.float64(A)))
    if solution.success:
        assert_close(solution.x, np.linalg.pinv(np.float64(A), 1e-12) @ b, 1e-2)


def test_results_keep_the_datas_dtype_with_x64_on():
    with jax.enable_x64(True):
        widened = layer(Q)
        B = np.float64(P) + np.eye(6)

        def fit(c):
            h = fb.Smooth(lambda x: jnp.sum((B @ x - c) ** 2))
            return fb.solve(fb.Composite(h=h), np.zeros(6), precision="float32").x

        narrowed, pullback = jax.vjp(fit, np.ones(6))
        (slope,) = pullback(np.ones(6))
    assert (widened.dtype, narrowed.dtype, slope.dtype) == (np.float32, np.float64, np.float64)
    assert_close(widened, -INVERSE @ Q)
    assert_close(np.stack([narrowed, slope]), np.linalg.solve(B, np.ones(6)) * np.ones((2, 1)), 1e-4)
    assert np.array_equal(narrowed, np.float32(narrowed))


def test_a_tolerance_below_float32_is_met_where_float64_is_asked_for():
    assert fb.solve(fb.QP(P, Q), precision="float64", tol=1e-10).residual <= 1e-10


def test_large_matrix_free_products_stay_in_float32_unless_asked():
    def denoise(image, **options):
        problem = fb.Composite(h=fb.LeastSquares(lambda x: x, image), A=fb.differences, g=fb.L1(0.1))
        return fb.solve(problem, **options).x

    image = jnp.zeros((512, 512))
    assert not has_float64(denoise, image)
    assert has_float64(lambda image: denoise(image, precision="float64"), image)


@pytest.mark.parametrize(
    ("platforms", "precision", "expected"),
    [
        (["cuda"], None, True),
        (["tpu"], None, False),
        (["cpu", "tpu"], None, False),
        (["cuda"], "float32", False),
    ],
)
def test_the_default_suits_the_platform(platforms, precision, expected):
    function = jax.jit(both_signs(jax.grad(lambda q: layer(q, precision=precision).sum())))
    text = jax.export.export(function, platforms=platforms)(Q).mlir_module()
    assert bool(re.search(r"[<x]f64>", text)) == expected


def test_an_exported_solver_keeps_its_float64():
    stored = jax.export.export(jax.jit(layer), platforms=["cpu", "cuda"])(Q).serialize()
    assert_close(jax.export.deserialize(stored).call(Q), -INVERSE @ Q)


@jax.custom_vjp
def half_square(x):
    return x @ P @ x / 2


half_square.defvjp(lambda x: (half_square(x), x), lambda x, weight: (weight * (P @ x),))


def in_control_flow(x):
    image = jax.lax.fori_loop(0, 6, lambda i, v: v.at[i].add(jnp.asarray(P)[i] @ x), jnp.zeros(6, "float32"))
    image = jax.lax.cond(x[0] > 0, lambda: image, lambda: jnp.linalg.solve(2 * jnp.eye(6), 2 * image))
    return x @ (jax.nn.relu(image) - jax.nn.relu(-image)) / 2


@pytest.mark.parametrize("quadratic", [half_square, in_control_flow])
@pytest.mark.slow
def test_a_closure_runs_in_float64_too(quadratic):
    def solved(q):
        return fb.solve(fb.Composite(h=lambda x: quadratic(x) + q @ x), jnp.ones(6), throw=True).x

    x, pullback = jax.vjp(solved, jnp.asarray(Q))
    assert_close(x, -INVERSE @ Q, 1e-4)
    assert_close(pullback(jnp.ones(6))[0], -INVERSE.sum(0), 1e-4)


def test_a_users_code_sees_the_dtype_that_it_was_written_for():
    """Random numbers differ between float32 and float64, and `lax` mixes no dtypes."""

    def target():
        return jax.random.normal(jax.random.key(0), (3,))

    class Near(fb.Function):
        weight: float

        def __call__(self, x):
            return self.weight * jnp.sum(jax.lax.sub(x, np.float32(0)) ** 2 - 2 * x * target()) / 2

        def prox(self, x, step):
            return jax.lax.div(x + step * self.weight * target(), np.float32(1) + step * self.weight)

    def total(weight):
        f = fb.SeparableSum({"a": Near(weight)})
        problem = fb.Composite(f, lambda x: jnp.sum((x["a"] + 3 * target()) ** 2) / 2)
        return fb.solve(problem, {"a": jnp.zeros(3)}).x["a"]

    assert_close(np.stack(jax.jvp(total, (1.0,), (1.0,))), np.stack([-target(), target()]), 1e-5)


def test_a_callback_gets_float32():
    def root(v):
        assert v.dtype == np.float32
        return scipy.special.expit(v)

    @jax.custom_jvp
    def sigmoid(v):
        return jax.pure_callback(root, jax.ShapeDtypeStruct(v.shape, v.dtype), v, vmap_method="broadcast_all")

    sigmoid.defjvp(lambda v, dv: (sigmoid(*v), sigmoid(*v) * sigmoid(-v[0]) * dv[0]))
    problem = fb.Inclusion(lambda z, step: z, lambda z: sigmoid(z) - jnp.array([0.25, 0.5]))
    assert_close(fb.solve(problem, jnp.zeros(2)).x, [-np.log(3), 0], 1e-4)


def test_a_subclass_that_calls_out_keeps_the_solve_in_float32():
    class Outside(fb.Function):
        def prox(self, x, step):
            return jax.pure_callback(lambda v: np.maximum(v, 0), jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    problem = fb.Composite(Outside(), fb.Quadratic(P, Q))
    assert plan(standardise(problem, None)[0], DEFAULTS, "cpu").arithmetic.inner == np.float32


def test_float32_checks_its_error_on_float64_data_too():
    with jax.enable_x64(True):
        solution = jax.jit(lambda problem: fb.solve(problem, precision="float32"))(fb.QP(np.float64(P), Q))
    assert solution.status == fb.Status.MAX_ITER and solution.x.dtype == np.float64


@pytest.mark.slow
def test_prepared_carries_float64_and_serves_any_precision():
    problem = fb.QP(P, Q, lb=-100.0)
    prepared = pickle.loads(pickle.dumps(fb.prepare(problem)))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(prepared)} <= {"float32", "int32", "bool"}
    assert_close(fb.solve(problem, prepared=prepared).x, -INVERSE @ Q)
    easy = problem.replace(P=np.float32(P + np.eye(6)))
    single = fb.prepare(easy, precision="float32")
    assert not has_float64(lambda q: fb.solve(easy.replace(q=q), prepared=single).x, Q)
    for given, precision in ((single, "float64"), (fb.prepare(easy), "float32")):
        found = fb.solve(easy, prepared=given, precision=precision)
        assert_close(found.x, -np.linalg.solve(easy.P, Q), 1e-5)


@pytest.mark.slow
def test_what_rounding_to_float32_spoils_is_forgiven():
    """A covariance of low rank gains negative eigenvalues, and margins or caps no longer add up."""
    root = np.random.default_rng(1).normal(size=(30, 3))
    risk = fb.solve(fb.QP(root @ root.T, -root[:, 0], A=np.ones(30), b=1.0, lb=0.0))
    slope = root @ (root.T @ np.float64(risk.x)) - root[:, 0]
    assert_allclose(slope[np.asarray(risk.x) > 0], slope.min(), atol=1e-5)

    supply, demand = np.full(3, 1 / 3), np.full(7, 1 / 7)
    sums = np.vstack([np.kron(np.eye(3), np.ones(7)), np.kron(np.ones(3), np.eye(7))])
    plan = fb.solve(fb.QP(np.eye(21), np.zeros(21), A=sums, b=np.append(supply, demand), lb=0.0))
    assert_allclose(plan.x, 1 / 21, rtol=1e-6)

    capped = fb.Composite(fb.CappedSimplex(1.0, 0.01), fb.LeastSquares(np.eye(100), np.arange(100.0)))
    assert_allclose(fb.solve(capped).x, 0.01, rtol=1e-5)


@pytest.mark.parametrize("precision", ["float16", "double", 64, np.float64])
def test_an_unknown_precision_is_named(precision):
    for function in (fb.solve, fb.prepare):
        with pytest.raises(ValueError, match="precision must be"):
            function(fb.QP(P, Q), precision=precision)
