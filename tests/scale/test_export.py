"""Every path lowers for accelerators, and an exported solver runs after a round trip through bytes."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import fastfb_jax as fb
from tests.problems import qp_data, reference_qp

ACCELERATORS = ("cuda", "tpu")
BATCH = 11
# Beyond the sizes that are factorised.
LARGE = 5000


def lasso(B, c):
    return fb.Composite(fb.L1(0.1), fb.LeastSquares(B, c))


def qp(P, q, G):
    return fb.solve(fb.QP(P, q, A=jnp.ones_like(q), b=1.0, G=G, h=1.0)).x


def dense(B, c):
    return fb.solve(lasso(B, c)).x


def banded(values, c):
    indices = np.stack([np.arange(LARGE), np.arange(LARGE)[::-1]], axis=1)
    return dense(sparse.BCOO((values, indices), shape=(LARGE, LARGE)), c)


def denoise(image):
    fit = fb.LeastSquares(lambda x: x, image)
    return fb.solve(fb.Composite(h=fit, A=fb.differences, g=fb.L1(0.1))).x


def smooth(B, c):
    loss = fb.Smooth(lambda x: jnp.sum(jnp.logaddexp(0, B @ x - c)))
    return fb.solve(fb.Composite(fb.L1(0.1), loss), jnp.zeros(5, B.dtype)).x


def inclusion(M, c):
    return fb.solve(fb.Inclusion(lambda z, step: jnp.maximum(z, 0), lambda z: M @ z - c), jnp.zeros_like(c)).x


def simplex(B, c):
    return fb.solve(fb.Composite(fb.Simplex(), fb.LeastSquares(B, c))).x


def traced(B, c):
    return fb.trace(lasso(B, c).replace(A=B[:2], b=c[:2]), method=fb.FastFB(), num_steps=20).x


PATHS = {
    "tall": (qp, (5, 5), (5,), (7, 5)),
    "wide": (dense, (5, 7), (5,)),
    "sparse": (banded, (LARGE,), (LARGE,)),
    "matrix-free": (denoise, (80, 80)),
    "smooth": (smooth, (7, 5), (7,)),
    "inclusion": (inclusion, (5, 5), (5,)),
    "non-separable": (simplex, (7, 5), (7,)),
    "own matrices": (jax.vmap(dense), (BATCH, 7, 5), (BATCH, 7)),
    "shared matrices": (jax.vmap(dense, (None, 0)), (7, 5), (BATCH, 7)),
    "trace": (traced, (7, 5), (7,)),
}


def exported_text(function, shapes, platforms):
    with jax.enable_x64(False):
        arguments = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
        return jax.export.export(jax.jit(function), platforms=platforms)(*arguments).mlir_module()


def takes_one_instance(text):
    """Whether some loop slices single instances out of the batch."""
    return bool(re.search(rf"dynamic_slice.*: \(tensor<{BATCH}x[\dx]*f32>.*-> tensor<1x", text))


@pytest.mark.parametrize("name", PATHS)
def test_value_and_gradient_lower_for_accelerators(name):
    function, *shapes = PATHS[name]
    both = jax.value_and_grad(lambda *data: jnp.sum(function(*data) ** 2), range(len(shapes)))
    text = exported_text(both, shapes, ACCELERATORS)

    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [target for target in targets if "callback" in target or "lapack" in target]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    assert not re.search(r"[<x]f64>", text)
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert products
    assert not [line for line in products if "HIGHEST" not in line]
    assert not takes_one_instance(text)


@pytest.mark.parametrize(("name", "before_the_loop"), [("tall", 4), ("smooth", 0), ("trace", 8)])
def test_only_a_cpu_multiplies_at_the_default_precision(name, before_the_loop):
    """At any other, JAX 0.12.2 is many times slower there. A module for both has each one's products."""
    function, *shapes = PATHS[name]

    def are_highest(*platforms):
        products = re.findall(r"stablehlo\.dot.*", exported_text(function, shapes, platforms))
        return ["HIGHEST" in line for line in products]

    cpu, gpu, both = are_highest("cpu"), are_highest("cuda"), are_highest("cpu", "cuda")
    assert sum(cpu) <= before_the_loop < len(cpu)
    assert gpu and all(gpu) and sum(both) >= len(gpu) and not all(both)


def test_a_cpu_takes_medium_instances_in_turn():
    medium = jax.vmap(dense), [(BATCH, 70, 50), (BATCH, 70)]
    assert takes_one_instance(exported_text(*medium, ["cpu"]))
    assert not takes_one_instance(exported_text(*medium, ["cuda"]))


def test_a_serialised_solver_takes_arrays_or_problems_and_runs():
    data = qp_data()
    problem = fb.QP(**data)

    def solver(problem, q):
        solution = fb.solve(problem.replace(q=q))
        return solution, solution.x

    exported = jax.export.export(jax.jit(solver), platforms=("cpu", "cuda"))(problem, data["q"])
    solution, x = jax.export.deserialize(exported.serialize()).call(problem, -data["q"])
    assert isinstance(solution, fb.Solution) and solution.success
    np.testing.assert_allclose(x, reference_qp(**data | {"q": -data["q"]})[0], atol=1e-6)


def any_batch(*shape):
    return jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), *shape), jnp.float32)


def chain(q):
    P = scipy.sparse.diags_array([2.0, -1, -1], offsets=[0, 1, -1], shape=(400, 400))
    return fb.solve(fb.QP(P, q, lb=-1.0, ub=1.0)).x


BATCHES = {
    "interior": (chain, (400,)),
    "working set": (lambda c: dense(jnp.ones((128, 2048)), c), (128,)),
    "general loop": (lambda B: simplex(B, 1.0), (7, 5)),
}


@pytest.mark.parametrize("name", BATCHES)
@pytest.mark.usefixtures("x64_off")
@pytest.mark.slow
def test_a_gradient_exports_for_any_batch_size(name):
    function, shape = BATCHES[name]
    slope = jax.jit(jax.grad(lambda data: jnp.sum(jax.vmap(function)(data) ** 2)))
    exported = jax.export.export(slope, platforms=("cpu", "cuda"))(any_batch(*shape))
    assert jax.export.is_symbolic_dim(exported.out_avals[0].shape[0])


@pytest.mark.usefixtures("x64_off")
def test_one_export_solves_and_differentiates_batches_of_any_size():
    def first(curvature):
        return fb.solve(fb.QP(jnp.diag(curvature), -jnp.ones(2), G=jnp.ones(2), h=0.1)).x[0]

    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(first))))(any_batch(2))
    for size in 1, 3:
        a, b = np.linspace(1, 2, 2 * size, dtype=np.float32).reshape(2, size)
        x, slope = jax.export.deserialize(exported.serialize()).call(np.c_[a, b])
        np.testing.assert_allclose(x, 0.1 * b / (a + b), rtol=1e-6)
        np.testing.assert_allclose(slope.T, 0.1 * np.array([-b, a]) / (a + b) ** 2, rtol=1e-5)


@pytest.fixture
def own_caches():
    """No program that was staged with a mock serves another test."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("device", ["METAL", "mps"])
@pytest.mark.usefixtures("x64_off", "own_caches")
def test_an_apple_gpu_is_given_no_float64(device, monkeypatch):
    """JAX can lower a decomposition for it only with its plugin, so that is mocked."""

    def svd(matrix, full_matrices):
        return matrix, matrix[0], matrix

    monkeypatch.setattr(jnp.linalg, "svd", svd)
    slope = jax.jit(jax.grad(lambda q: qp(jnp.eye(3), q, jnp.ones((2, 3)))[0])).trace(jnp.ones(3))
    assert not re.search(r"[<x]f64>", slope.lower(lowering_platforms=(device,)).as_text())
    monkeypatch.setattr(jax, "default_backend", lambda: device)
    assert "f64" not in str(jax.make_jaxpr(fb.prepare)(lasso(jnp.eye(3), jnp.ones(3))))


def test_a_python_function_is_refused_with_a_remedy():
    problem = fb.Composite(h=fb.Smooth(jnp.sum))
    with pytest.raises(ValueError, match="Build the problem inside"):
        jax.export.export(jax.jit(lambda problem: 0))(problem).serialize()
