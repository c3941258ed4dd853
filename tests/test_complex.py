"""Complex variables and operators, against CVXPY, closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO

import fastfb_jax as fb
from tests.problems import clarabel


def draw(seed, *shapes):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=shape) + 1j * rng.normal(size=shape) for shape in shapes]


def shrink(z, threshold):
    return z * np.maximum(1 - threshold / np.abs(z), 0)


CENTRE = draw(9, (3, 3))[0]
# Each function, with its term and its constraints in CVXPY.
FUNCTIONS = {
    "L1": (fb.L1(0.7), lambda x: (0.7 * cp.sum(cp.abs(x)), [])),
    "L2": (fb.L2(2.0), lambda x: (2 * cp.norm(cp.abs(x), "fro"), [])),
    "LInf": (fb.LInf(2.0), lambda x: (2 * cp.max(cp.abs(x)), [])),
    "GroupLasso": (fb.GroupLasso(1.5), lambda x: (1.5 * cp.sum(cp.norm(cp.abs(x), axis=1)), [])),
    "L1Ball": (fb.L1Ball(3.0), lambda x: (0, [cp.sum(cp.abs(x)) <= 3])),
    "LInfBall": (fb.LInfBall(1.0), lambda x: (0, [cp.abs(x) <= 1])),
    "NuclearNorm": (fb.NuclearNorm(1.5), lambda x: (1.5 * cp.normNuc(x), [])),
    "PSDCone": (fb.PSDCone(), lambda x: (0, [x == x.H, x >> 0])),
    "Shifted": (fb.Shifted(fb.L1(), CENTRE), lambda x: (cp.sum(cp.abs(x - CENTRE)), [])),
    "Linear": (fb.Linear(CENTRE), lambda x: (cp.real(cp.sum(cp.multiply(CENTRE.conj(), x))), [])),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_prox_and_its_value_agree_with_cvxpy(name):
    (function, model), (z,), x = FUNCTIONS[name], draw(0, (3, 3)), cp.Variable((3, 3), complex=True)
    term, constraints = model(x)
    best = clarabel(term + cp.sum_squares(x - z), constraints)
    point, value = jax.jit(lambda z: (u := function.prox(z, 0.5), function(u)))(z)
    np.testing.assert_allclose(point, x.value, atol=1e-4)
    assert value + np.sum(np.abs(point - z) ** 2) == pytest.approx(best, rel=1e-7)


group_prox = jax.jit(fb.GroupLasso(1.0).prox)


@given(st.integers(0, 2**32), st.floats(0.01, 5))
def test_the_prox_of_a_norm_turns_with_its_argument(seed, step):
    z, w = draw(seed, (4, 2), (4, 2))
    phase = w / np.abs(w)
    np.testing.assert_allclose(group_prox(phase * z, step), phase * group_prox(z, step), atol=1e-12)


@pytest.mark.slow
def test_a_constrained_lasso_and_its_gradient_in_complex64():
    A, b, B, c, dB = draw(1, (2, 10), 2, (6, 10), 6, (6, 10))

    def reference(B):
        x = cp.Variable(10, complex=True)
        value = clarabel(cp.norm1(x) + cp.sum_squares(B @ x - c) / 2, [A @ x == b], 1e-12)
        return x.value, value

    def loss(t):
        solution = fb.solve(fb.Composite(fb.L1(), fb.LeastSquares(B + t * dB, c), A=A, b=b))
        return jnp.sum(solution.x.real + 2 * solution.x.imag), solution

    with jax.enable_x64(False):
        slope, solution = jax.jit(jax.grad(loss, has_aux=True))(0.0)
    x, value = reference(B)
    assert solution.success and solution.x.dtype == solution.dual.dtype == np.complex64
    np.testing.assert_allclose(solution.x, x, atol=2e-5)
    assert solution.objective == pytest.approx(value, rel=1e-5)
    force = np.asarray(B.conj().T @ (B @ x - c) + A.conj().T @ np.asarray(solution.dual))
    np.testing.assert_allclose(shrink(x - force, 1.0), x, atol=1e-4)
    change = (reference(B + 1e-2 * dB)[0] - reference(B - 1e-2 * dB)[0]) / 2e-2
    assert slope == pytest.approx(np.sum(change.real + 2 * change.imag), rel=1e-2)


def test_a_derivative_reaches_a_complex_array_that_an_operator_closes_over():
    """The variable is real, and the minimiser of ½‖F(k ⊛ x) − c‖² + ½‖x‖² has a closed form."""
    kernel, c, direction = draw(2, 8, 8, 8)

    def solved(kernel):
        h = fb.LeastSquares(lambda x: kernel * jnp.fft.fft(x, norm="ortho"), c)
        return fb.solve(fb.Composite(fb.SquaredL2(), h), jnp.zeros(8)).x

    def exact(kernel):
        B = kernel[:, None] * np.fft.fft(np.eye(8), norm="ortho")
        return jnp.linalg.solve((B.conj().T @ B).real + np.eye(8), (B.conj().T @ c).real)

    found, expected = (jax.jit(lambda k, f=f: jax.jvp(f, [k], [direction]))(kernel) for f in (solved, exact))
    assert found[0].dtype == np.float64
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_sparse_images_is_recovered_from_half_of_their_spectra(x64_off):
    rng, (values,) = np.random.default_rng(3), draw(3, (3, 64, 64))
    images, mask = values * (rng.random(values.shape) < 0.03), rng.random((64, 64)) < 0.5

    def sample(x):
        return jnp.fft.fft2(x, norm="ortho")[mask]

    def recover(image):
        problem = fb.Composite(fb.L1(), A=sample, b=sample(image))
        return fb.solve(problem, jnp.zeros_like(image))

    solution = jax.jit(jax.vmap(recover))(jnp.asarray(images))
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, images, atol=1e-3)


@pytest.mark.parametrize("form", [np.asarray, BCOO.fromdense, lambda B: lambda x: B @ x])
@pytest.mark.slow
def test_each_form_of_a_complex_matrix_gives_the_ridge_solution(form):
    B, c = draw(4, (7, 5), 7)
    solution = fb.solve(fb.Composite(fb.SquaredL2(), fb.LeastSquares(form(B), c)), jnp.zeros(5, complex))
    np.testing.assert_allclose(solution.x, np.linalg.solve(B.conj().T @ B + np.eye(5), B.conj().T @ c), 1e-6)


def test_real_and_complex_blocks_and_a_smooth_term():
    (z,), r = draw(5, 6), np.array([2.0, -1.0])
    f = fb.SeparableSum({"z": fb.L1(0.8), "r": fb.Orthant()})
    h = fb.Smooth(lambda x: jnp.sum(jnp.abs(x["z"] - z) ** 2) / 2 + jnp.sum((x["r"] - r) ** 2))
    solution = fb.solve(fb.Composite(f, h), {"z": jnp.zeros(6, complex), "r": jnp.zeros(2)})
    np.testing.assert_allclose(solution.x["z"], shrink(z, 0.8), atol=1e-6)
    np.testing.assert_allclose(solution.x["r"], [2, 0], atol=1e-6)
    assert solution.x["r"].dtype == np.float64


def test_what_needs_an_order_refuses_complex_numbers():
    B, c = draw(6, (3, 3), 3)
    with pytest.raises(TypeError, match=r"Box is defined for real numbers.*real x0"):
        fb.solve(fb.Composite(fb.Box(0, 1), fb.LeastSquares(B, c)))
    with pytest.raises(TypeError, match="P must hold real numbers in a QP"):
        fb.QP(B, c.real)
    with pytest.raises(TypeError, match="weight"):
        fb.L1(1j)
