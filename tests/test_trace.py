"""`trace` against plain NumPy transcriptions of the paper's two algorithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from tests.problems import paper_data, paper_problem, soft

A, b, B, c = paper_data(4, 9, 14)
BETA, NORM_A = 1 / np.linalg.norm(B, 2) ** 2, np.linalg.norm(A, 2)
LASSO = fb.Composite(fb.L1(), fb.LeastSquares(B, c))


def gradient(x):
    return B.T @ (B @ x - c)


def extrapolated(k, alpha, z, z_before, y_before):
    return z + (1 - alpha / (k + alpha)) * (z - z_before) + (1 - alpha / (2 * (k + alpha))) * (y_before - z)


def numpy_forward_backward(z0, alpha, gamma, num_steps):
    z_before, y, z = z0, z0, soft(z0 - gamma * gradient(z0), gamma)
    for k in range(1, num_steps):
        y = extrapolated(k, alpha, z, z_before, y)
        z_before, z = z, soft(y - gamma * gradient(z), gamma)
    xi = (y - z) / gamma - gradient(z_before)
    return z, {
        "velocity": np.linalg.norm(z - z_before),
        "tangent_residual": np.linalg.norm(xi + gradient(z)),
        "fixed_point_residual": np.linalg.norm(z - soft(z - gamma * gradient(z), gamma)),
    }


def numpy_primal_dual(alpha, tau, sigma, num_steps):
    def resolve(v, eta, x):
        x = soft(v - tau * A.T @ eta - tau * gradient(x), tau)
        return x, eta + sigma * (A @ x - b) + sigma * A @ (x - v)

    x_before = v = np.zeros(A.shape[1])
    dual_before = eta = np.zeros(len(b))
    x, dual = resolve(v, eta, x_before)
    for k in range(1, num_steps):
        v, eta = extrapolated(k, alpha, x, x_before, v), extrapolated(k, alpha, dual, dual_before, eta)
        x_before, dual_before, (x, dual) = x, dual, resolve(v, eta, x)
    w = (v - x) / tau + A.T @ (dual - eta) - gradient(x_before)
    return (x, dual), {
        "velocity": np.linalg.norm(x - x_before),
        "dual_velocity": np.linalg.norm(dual - dual_before),
        "feasibility": np.linalg.norm(A @ x - b),
        "tangent_residual": np.linalg.norm(np.concatenate([w + gradient(x), b - A @ x])),
        "fixed_point_residual": np.linalg.norm(
            np.concatenate(resolve(x, dual, x)) - np.concatenate([x, dual])
        ),
        "objective": np.abs(x).sum() + np.sum((B @ x - c) ** 2) / 2,
    }


def assert_last_records(history, expected):
    for name, value in expected.items():
        assert_allclose(history[name][-1], value, atol=1e-10, rtol=0, err_msg=name)


@pytest.mark.parametrize("num_steps", [1, 2, 300])
@pytest.mark.parametrize("as_inclusion", [False, True])
def test_forward_backward_matches_numpy(num_steps, as_inclusion):
    problem = fb.Inclusion(fb.L1().prox, lambda z: (B @ z - c) @ B, beta=BETA) if as_inclusion else LASSO
    z0, gamma = np.linspace(-1, 1, 14), 1.3 * BETA
    run = fb.trace(problem, z0, method=fb.FastFB(5), splitting=fb.ForwardBackward(gamma), num_steps=num_steps)
    z, records = numpy_forward_backward(z0, 5, gamma, num_steps)
    assert_allclose(run.x, z, atol=1e-10, rtol=0)
    assert_last_records(run.history, records)


@pytest.mark.parametrize("num_steps", [1, 2000])
def test_primal_dual_matches_numpy(num_steps):
    tau = 0.99 / (NORM_A + 48 / (72 * BETA))
    splitting = fb.PrimalDual(tau, tau / 2)
    run = fb.trace(paper_problem(A, b, B, c), method=fb.FastFB(10), splitting=splitting, num_steps=num_steps)
    (x, dual), records = numpy_primal_dual(10, tau, tau / 2, num_steps)
    assert_allclose(run.x, x, atol=1e-10, rtol=0)
    assert_allclose(run.dual, dual, atol=1e-10, rtol=0)
    assert_last_records(run.history, records)


@pytest.mark.parametrize("shape", [(4, 9, 14), (60, 70, 200)])
def test_default_steps_lie_just_inside_the_papers_bound(shape):
    A, b, B, c = paper_data(*shape)
    split, _ = fb.split(paper_problem(A, b, B, c), method=fb.FastFB(5))
    bound = 1 / (np.linalg.norm(A, 2) + 23 / 32 * np.linalg.norm(B, 2) ** 2)
    assert_allclose(split.tau[0], split.sigma[0])
    assert 0.94 * bound < split.tau[0] < bound


def test_every_thins_the_history_and_keeps_the_last_iterate():
    full = fb.trace(LASSO, method=fb.FastFB(), num_steps=23)
    thin = fb.trace(LASSO, method=fb.FastFB(), num_steps=23, every=5)
    assert_allclose(thin.x, full.x, atol=1e-14)
    for name, values in full.history.items():
        assert_allclose(thin.history[name], values[4::5], atol=1e-12)


def test_memory_does_not_grow_with_unrecorded_steps():
    def temporaries(num_steps):
        run = jax.jit(lambda p: fb.trace(p, method=fb.FastFB(), num_steps=num_steps, every=num_steps // 10))
        return run.lower(LASSO).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(10**6) == temporaries(10**3)


def test_pytree_variable_follows_the_flat_one():
    def fit(x):
        return jnp.sum((B @ jnp.concatenate([x["a"].ravel(), x["b"]]) - c) ** 2) / 2

    options = {"method": fb.FastFB(), "splitting": fb.ForwardBackward(BETA), "num_steps": 50}
    x = fb.trace(
        fb.Composite(fb.L1(), fb.Smooth(fit)), {"a": np.zeros((2, 5)), "b": np.zeros(4)}, **options
    ).x
    assert_allclose(np.concatenate([x["a"].ravel(), x["b"]]), fb.trace(LASSO, **options).x, atol=1e-12)


def test_unrolled_gradient_matches_finite_differences():
    @jax.jit
    def loss(weight):
        problem = fb.Composite(fb.L1(weight), fb.LeastSquares(B, c), A=A, b=b)
        run = fb.trace(problem, method=fb.FastFB(), num_steps=40)
        return jnp.sum(run.x**2) + run.history["velocity"].sum()

    assert_allclose(jax.grad(loss)(0.7), (loss(0.7 + 1e-6) - loss(0.7 - 1e-6)) / 2e-6, rtol=1e-6)


def test_vmap_matches_single_runs():
    def run(c):
        return fb.trace(paper_problem(A, b, B, c), method=fb.FastFB(), num_steps=30).x

    assert_allclose(jax.vmap(run)(jnp.stack([c, 2 * c]))[1], run(2 * c), atol=1e-12)


def test_own_loop_matches_trace():
    method = fb.FastFB(4)
    split, z = fb.split(LASSO, method=method)
    state = method.init(split, z)
    for _ in range(5):
        state = method.step(split, state)
    assert_allclose(split.primal(state.z), fb.trace(LASSO, method=method, num_steps=5).x, atol=1e-14)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_step_beyond_the_bound_is_refused(transform):
    def run(c):
        problem = fb.Composite(fb.L1(), fb.LeastSquares(B, c))
        return fb.trace(problem, method=fb.FastFB(5), splitting=fb.ForwardBackward(1.4 * BETA), num_steps=1)

    with pytest.raises(ValueError, match=rf"8\(α − 1\)β / \(5α − 2\) = {32 / 23 * BETA:.6g}"):
        transform(run)(c)
