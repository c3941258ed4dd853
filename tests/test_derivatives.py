"""Implicit derivatives against closed forms and against finite differences of Clarabel."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.problems import clarabel, qp_data, slow

rng = np.random.default_rng(0)
LABELS = np.sign(rng.normal(size=12))


def symmetric(*shape):
    square = rng.normal(size=shape)
    return square + square.swapaxes(-1, -2)


def lasso(B, c, weight):
    return fb.Composite(fb.L1(weight), fb.LeastSquares(B, c))


def lasso_model(x, B, c, weight):
    return weight * cp.norm1(x) + cp.sum_squares(B @ x - c) / 2, []


def logistic(B, weight):
    return fb.Composite(fb.L1(weight), fb.Logistic(B, LABELS))


def logistic_model(x, B, weight):
    return weight * cp.norm1(x) + cp.sum(cp.logistic(-cp.multiply(LABELS, B @ x))), []


def qp(**data):
    return fb.QP(**data)


def qp_model(x, P, q, A, b, G, h, lb):
    return cp.quad_form(x, cp.psd_wrap((P + P.T) / 2)) / 2 + q @ x, [A @ x == b, G @ x <= h, x >= lb]


def socp(q, A, b):
    return fb.Composite(h=fb.Quadratic(np.eye(4), q), A=A, b=b, g=fb.SecondOrderCone())


def socp_model(x, q, A, b):
    return cp.sum_squares(x) / 2 + q @ x, [cp.SOC(A[0] @ x - b[0], A[1:] @ x - b[1:])]


def sdp(C, level):
    return fb.Composite(fb.PSDCone(), fb.LeastSquares(lambda X: X, C), A=jnp.trace, b=level)


def sdp_model(X, C, level):
    return cp.sum_squares(X - C) / 2, [X >> 0, cp.trace(X) == level]


INSTANCES = {
    "lasso": (
        lasso,
        lasso_model,
        (9,),
        {"B": rng.normal(size=(6, 9)), "c": rng.normal(size=6), "weight": 0.3},
    ),
    "logistic": (logistic, logistic_model, (5,), {"B": rng.normal(size=(12, 5)), "weight": 0.8}),
    "qp": (qp, qp_model, (8,), qp_data() | {"lb": np.full(8, -1.5)}),
    "socp": (
        socp,
        socp_model,
        (4,),
        {"q": rng.normal(size=4), "A": rng.normal(size=(3, 4)), "b": np.array([1.0, 0.5, -1])},
    ),
    "sdp": (sdp, sdp_model, (3, 3), {"C": symmetric(3, 3), "level": 4.0}),
}


def readout(x, objective):
    return jnp.sum(jnp.sin(x + jnp.arange(x.size, dtype=x.dtype).reshape(x.shape))) + objective


def along(data, t):
    """A fixed curve through the data, on which every array moves."""
    flat, unflatten = ravel_pytree(data)
    return unflatten(flat + 0.3 * t * np.random.default_rng(1).normal(size=flat.shape))


def reference_loss(name, t):
    _, model, shape, data = INSTANCES[name]
    x = cp.Variable(shape, symmetric=len(shape) == 2)
    value = clarabel(*model(x, **jax.tree.map(np.asarray, along(data, t))), tol=1e-13)
    return float(readout(x.value, value))


def loss(name, data):
    solution = fb.solve(INSTANCES[name][0](**data))
    return readout(solution.x, solution.objective)


@functools.cache
def gradient_in_float64(name):
    return jax.jit(jax.grad(functools.partial(loss, name)))(INSTANCES[name][3])


@pytest.mark.parametrize("name", INSTANCES)
def test_first_and_second_derivatives_agree_with_clarabel(name):
    # The nine points must lie on one smooth piece, and a lasso's pieces are short.
    data, step = INSTANCES[name][3], 0.001 if name == "lasso" else 0.01
    # A polynomial through nine points averages out the reference's own error.
    grid = step * np.arange(-4, 5)
    fit = np.polynomial.polynomial.polyfit(grid, [reference_loss(name, t) for t in grid], 4)
    slope = jax.grad(lambda t: loss(name, along(data, t)))
    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    assert_allclose(first, fit[1], rtol=1e-5, atol=1e-5)
    assert_allclose(second, 2 * fit[2], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", INSTANCES)
@slow
def test_float32_gradients_are_within_one_percent(name):
    data = jax.tree.map(np.float32, INSTANCES[name][3])
    with jax.enable_x64(False):
        single = np.asarray(ravel_pytree(jax.jit(jax.grad(functools.partial(loss, name)))(data))[0])
    double = ravel_pytree(gradient_in_float64(name))[0]
    assert single.dtype == np.float32
    assert np.linalg.norm(single - double) < 0.01 * np.linalg.norm(double)


P, A = np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]), np.array([[1.0, 2.0, -1.0]])
THETA = np.array([0.3, -0.7])


def costs(theta):
    # JAX remembers the dtype that it gave a NumPy array, and these tests run with x64 both on and off.
    return P.copy() + theta[0] * np.eye(3), jnp.array([theta[1], 1, -1])


def layer(theta, **options):
    solution = fb.solve(fb.QP(*costs(theta), A=A.copy(), b=theta[1] ** 2), **options)
    return jnp.concatenate([solution.x, solution.dual, solution.objective[None]])


def closed_form(theta):
    H, q = costs(theta)
    z = jnp.linalg.solve(jnp.block([[H, A.T], [A.copy(), np.zeros((1, 1))]]), jnp.append(-q, theta[1] ** 2))
    return jnp.append(z, z[:3] @ H @ z[:3] / 2 + q @ z[:3])


def scalar(f):
    return lambda theta: jnp.sum(jnp.sin(f(theta)))


def scanned(f):
    return lambda theta: jax.lax.scan(lambda carry, _: (f(carry)[:2] / 2, None), theta, length=2)[0]


NESTINGS = {
    "jacfwd": jax.jacfwd,
    "jacrev of vmap": lambda f: jax.jacrev(lambda t: jax.vmap(f)(jnp.stack([t, t / 2]))),
    "vmap of hessian": lambda f: lambda t: jax.vmap(jax.hessian(scalar(f)))(jnp.stack([t, t / 2])),
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(scalar(jax.jit(f)))),
    "grad of scan of checkpoint": lambda f: jax.grad(scalar(scanned(jax.checkpoint(f)))),
    "hessian of scan": lambda f: jax.hessian(scalar(scanned(f))),
}


# `test_precision.py` runs the slow ones with x64 off, too.
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (name != "vmap of hessian")) for name in NESTINGS]
)
def test_transformations_nest(name):
    assert_allclose(
        jax.jit(NESTINGS[name](layer))(THETA), jax.jit(NESTINGS[name](closed_form))(THETA), atol=1e-6
    )


@pytest.mark.quick
def test_reverse_mode_agrees_with_the_closed_form_in_x_the_dual_and_the_objective():
    assert_allclose(jax.jit(jax.jacrev(layer))(THETA), jax.jit(jax.jacrev(closed_form))(THETA), atol=1e-5)


def test_the_objectives_gradient_needs_no_linear_solve(monkeypatch):
    # XLA cannot remove unused loops from a native function.
    monkeypatch.setattr(fb.compat.native, "as_one_function", lambda function, *args: function(*args))
    # An earlier test's trace would still hold one.
    jax.clear_caches()

    def loops(function):
        return jax.jit(function).lower(THETA).compile().as_text().count(" while(")

    def objective(theta):
        return fb.solve(fb.QP(P, theta[0] * np.ones(3), A=A, b=theta[1])).objective

    assert loops(jax.grad(objective)) == loops(objective)
    assert loops(jax.grad(scalar(layer))) > loops(layer)


def test_the_backward_pass_stores_nothing_per_step():
    def saved(max_iter):
        pullback = jax.eval_shape(lambda t: jax.vjp(functools.partial(layer, max_iter=max_iter), t)[1], THETA)
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert saved(100) == saved(10**6)


def test_closed_over_values_in_every_kind_of_function():
    def composite(theta):
        h = fb.Smooth(lambda x: x @ (P + theta[0] * np.eye(3)) @ x / 2 + theta[1] * x[0] + x[1] - x[2])
        problem = fb.Composite(h=h, A=lambda x: theta[1] * A @ x, b=theta[1] ** 3)
        return fb.solve(problem, np.zeros(3)).x

    def inclusion(theta):
        problem = fb.Inclusion(lambda z, step: z / (1 + step * theta[0]), lambda z: P @ z + theta[1])
        return fb.solve(problem, np.zeros(3)).x

    def ridge(theta):
        return jnp.linalg.solve(P + theta[0] * np.eye(3), -theta[1] * np.ones(3))

    assert_allclose(jax.jacrev(composite)(THETA), jax.jacrev(closed_form)(THETA)[:3], atol=1e-6)
    assert_allclose(jax.jit(jax.hessian(inclusion))(THETA), jax.jit(jax.hessian(ridge))(THETA), atol=1e-5)


@pytest.mark.quick
@pytest.mark.x64
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_matrix_free_solves_match_the_closed_form(mode):
    """Projection onto a ball, in too many variables for a dense Jacobian."""
    point = np.random.default_rng(0).normal(size=4000)

    def target(theta):
        return theta[0] * point + theta[1]

    def both(theta):
        fit = fb.Composite(fb.L2Ball(), fb.Smooth(lambda x: jnp.sum((x - target(theta)) ** 2)))
        inclusion = fb.Inclusion(fb.L2Ball().prox, lambda z: z - target(theta), beta=1.0)
        return jnp.stack([fb.solve(problem, 0 * point).x[:3] for problem in (fit, inclusion)])

    expected = jax.jacfwd(lambda theta: target(theta)[:3] / jnp.linalg.norm(target(theta)))(THETA)
    assert_allclose(jax.jit(mode(both))(THETA), np.stack([expected] * 2), atol=1e-8)


def test_a_function_may_close_over_float32_values_beside_float64_data():
    def nearest(target):
        return fb.solve(fb.Inclusion(fb.L2Ball().prox, lambda z: z - target, beta=1.0), np.zeros(2)).x

    assert_allclose(jax.jit(nearest)(np.float32([3, 4])), [0.6, 0.8], atol=1e-7)


def test_a_solution_that_is_not_unique_has_the_least_squares_derivative():
    def solution(q):
        return fb.solve(fb.QP(np.diag([1.0, 0.0]), q, lb=-5, ub=5)).x

    assert_allclose(jax.jacrev(solution)(jnp.array([1.0, 0.0])), [[-1, 0], [0, 0]], atol=1e-3)


def vertex(q, **options):
    return fb.solve(fb.QP(None, q, lb=0, ub=1), **options).x


def test_smoothing_passes_a_gradient_through_an_lp():
    kappa = 0.1
    slopes = jax.vmap(lambda k: jax.jacrev(lambda q: vertex(q, smoothing=k))(THETA))(jnp.array([0.0, kappa]))
    assert_allclose(slopes, [np.zeros((2, 2)), -np.eye(2) / (kappa + 1 / kappa)], atol=1e-9)


def test_smoothing_differentiates_one_proximal_step():
    kappa, H = 0.2, P + THETA[0] * np.eye(3)
    system = np.block([[H + kappa * np.eye(3), A.T], [A, -kappa * np.eye(1)]])
    found = jax.jacfwd(functools.partial(layer, smoothing=kappa))(THETA)[:4, 1]
    assert_allclose(found, np.linalg.solve(system, [-1, 0, 0, 2 * THETA[1]]), atol=1e-8)


def test_a_truncated_backward_pass_tends_to_the_exact_one():
    exact = jax.grad(lambda t: closed_form(t)[0])(THETA)
    short, long = (jax.grad(lambda t, k=k: layer(t, backward_steps=k)[0])(THETA) for k in (1, 400))
    assert short @ exact > 0
    assert_allclose(long, exact, atol=1e-7)


@pytest.mark.quick
@pytest.mark.x64
def test_a_failed_backward_solve_is_never_silent(monkeypatch):
    monkeypatch.setattr(fb.autodiff.linear_solve, "MAX_KRYLOV_STEPS", 2)
    curvature = np.linspace(1, 10, 3001)

    def total(shift, throw):
        problem = fb.Inclusion(lambda z, step: z, lambda z: curvature * z - shift, beta=0.1)
        return fb.solve(problem, 0 * curvature, throw=throw).x.sum()

    assert np.isnan(jax.grad(total)(1.0, False))
    with pytest.raises(jax.errors.JaxRuntimeError, match="did not converge"):
        jax.block_until_ready(jax.jit(jax.grad(total), static_argnums=1)(1.0, True))
