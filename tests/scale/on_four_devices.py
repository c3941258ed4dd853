"""Tests that need four devices. `test_devices.py` runs them in a process of their own."""

import contextlib
import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import fastfb_jax as fb
from fastfb_jax.base import batching

BATCH = 12
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def line(kind):
    return jax.make_mesh((4,), ("d",), axis_types=(kind,))


def place(mesh, arrays, specs):
    return [jax.device_put(a, NamedSharding(mesh, spec)) for a, spec in zip(arrays, specs, strict=True)]


def lasso(B, c, weight):
    return fb.solve(fb.Composite(fb.L1(weight), fb.LeastSquares(B, c))).x


def lasso_by_closure(B, c, weight):
    def fit(x):
        # A loop and a custom derivative rule, which are staged as programs of their own.
        misfit = jax.lax.fori_loop(0, 2, lambda _, v: v - c / 2, B @ x)
        return jnp.sum(jax.nn.relu(misfit) ** 2 + jax.nn.relu(-misfit) ** 2) / 2

    return fb.solve(fb.Composite(fb.L1(weight), fb.Smooth(fit)), jnp.zeros(5)).x


def with_gradient(function):
    def loss(*data):
        x = function(*data)
        return jnp.sum(x**2), x

    return lambda *data: jax.grad(loss, range(len(data)), has_aux=True)(*data)


def batch(shared):
    """The data, their axes for `vmap`, and their shardings."""
    data = normal(7, 5) if shared else normal(BATCH, 7, 5), normal(BATCH, 7), np.asarray(0.5)
    return data, (None if shared else 0, 0, None), (P() if shared else P("d"), P("d"), P())


@functools.cache
def one_instance():
    return jax.jit(with_gradient(lasso))


def assert_as_on_one_device(result, shared, failed=(), tol=1e-6):
    (B, c, weight), _, _ = batch(shared)
    each = [one_instance()(B if shared else B[i], c[i], weight) for i in range(BATCH)]
    each = [jax.tree.map(np.zeros_like, one) if i in failed else one for i, one in enumerate(each)]
    (dB, dc, dweight), x = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    expected = dB.sum(0) if shared else dB, dc, dweight.sum(), x
    for found, wanted in zip(jax.tree.leaves(result), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=tol, atol=tol)


def collectives(compiled):
    """The kind and the result's shape of every exchange between devices."""
    kinds = "all-gather|all-reduce|all-to-all|collective-permute|collective-broadcast|reduce-scatter"
    found = re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", compiled.as_text())
    return {(kind, shape) for shapes, kind in found for shape in re.findall(r"\w+\[[\d,]*\]", shapes)}


def assert_stays_sharded(mesh, compiled, result, shared):
    (dB, dc, _), x = result
    for array in (dc, x) if shared else (dB, dc, x):
        assert array.sharding.is_equivalent_to(NamedSharding(mesh, P("d")), array.ndim)
    # Whether any device is still at work, and the sums of the shared parameters' gradients.
    allowed = {"pred[]", "s32[]", "f64[]", *(["f64[7,5]", "f64[5,7]", "pred[5]", "f64[5]"] if shared else [])}
    assert collectives(compiled) <= {("all-reduce", shape) for shape in allowed}


@pytest.mark.parametrize(
    ("function", "kind", "in_force", "shared"),
    [
        (lasso, AUTO, False, False),
        (lasso, EXPLICIT, True, True),
        (lasso_by_closure, EXPLICIT, False, False),
    ],
)
def test_a_batch_under_jit(function, kind, in_force, shared):
    mesh, (data, axes, specs) = line(kind), batch(shared)
    data = place(mesh, data, specs)
    with jax.set_mesh(mesh) if in_force else contextlib.nullcontext():
        compiled = jax.jit(with_gradient(jax.vmap(function, axes))).lower(*data).compile()
        result = compiled(*data)
    assert_stays_sharded(mesh, compiled, result, shared)
    assert_as_on_one_device(result, shared)


def traced(B, c, weight):
    return fb.trace(fb.Composite(fb.L1(weight), fb.LeastSquares(B, c)), method=fb.FastFB(), num_steps=5).x


@pytest.mark.parametrize(("function", "kind"), [(lasso, AUTO), (traced, EXPLICIT)])
def test_types_with_a_mesh_in_force(function, kind):
    mesh, (data, axes, specs) = line(kind), batch(False)
    data = place(mesh, data, specs)
    with jax.set_mesh(mesh):
        x = jax.jit(jax.vmap(function, axes)).trace(*data).jaxpr.out_avals[0]
    assert x.sharding.spec == (P("d", None) if kind == EXPLICIT else P(None, None))


def test_shard_map_with_a_shared_matrix():
    mesh, (data, axes, specs) = line(EXPLICIT), batch(True)
    data = place(mesh, data, specs)
    mapped = jax.shard_map(jax.vmap(lasso, axes), mesh=mesh, in_specs=specs, out_specs=P("d"), check_vma=True)
    with jax.set_mesh(mesh):
        compiled = jax.jit(with_gradient(mapped)).lower(*data).compile()
        result = compiled(*data)
    assert_stays_sharded(mesh, compiled, result, True)
    assert ("all-reduce", "pred[]") not in collectives(compiled), "devices wait for each other"
    assert_as_on_one_device(result, True)


def test_shard_map_with_own_matrices_a_closure_a_spare_axis_and_a_failed_instance():
    mesh, (data, axes, specs) = jax.make_mesh((2, 2), ("d", "e"), axis_types=(AUTO, AUTO)), batch(False)
    data[1][3, 0] = np.nan
    mapped = jax.shard_map(jax.vmap(lasso_by_closure, axes), mesh=mesh, in_specs=specs, out_specs=P("d"))
    result = jax.jit(with_gradient(mapped))(*place(mesh, data, specs))
    assert result[1].sharding.is_equivalent_to(NamedSharding(mesh, P("d")), 2)
    assert_as_on_one_device(result, False, failed=[3])


def test_an_unsharded_batch():
    data, axes, _ = batch(False)
    result = jax.jit(with_gradient(jax.vmap(lasso, axes)))(*data)
    assert len(result[1].devices()) == 1
    assert_as_on_one_device(result, False)


def test_only_a_sharded_batch_is_cut_into_parts():
    def lengths(v):
        def of_parts(shared, reused):
            return batching.by_device(lambda part: jnp.full_like(part, len(part)), shared)

        program = batching.Program(of_parts, lambda work, _: work, *[batching.Batch.IN_TURN] * 2)
        return jax.jit(lambda v: batching.traced_once(lambda _: program, v, v, None))(v)

    whole = jnp.zeros(BATCH)
    assert set(lengths(whole).tolist()) == {BATCH}
    assert set(lengths(*place(line(AUTO), [whole], [P("d")])).tolist()) == {BATCH / 4}


def wide(A, B):
    return fb.solve(fb.Composite(fb.SquaredL2(), fb.LeastSquares(B, 1.0), A=A, b=1.0)).x


def wide_by_formula(A, B):
    rows = jnp.concatenate([A, B])
    soft = jnp.diag(jnp.concatenate([jnp.zeros(len(A)), jnp.ones(len(B))]))
    return jnp.linalg.solve(rows @ rows.T + soft, jnp.ones(len(rows))) @ rows


def tall(B):
    return fb.solve(fb.Composite(fb.SquaredL2(), fb.LeastSquares(B, 1.0))).x


def tall_by_formula(B):
    return jnp.linalg.solve(B.T @ B + jnp.eye(B.shape[1]), B.sum(0))


def largest_array(compiled):
    shapes = re.findall(r"f64\[([\d,]+)\]", compiled.as_text())
    return max(math.prod(map(int, shape.split(","))) for shape in set(shapes))


# Each is sharded along its short side, where the compiler's own plan would gather it for the Gram matrix.
@pytest.mark.parametrize(
    ("function", "formula", "shapes", "kind", "spec"),
    [
        (wide, wide_by_formula, [(40, 1000), (48, 1000)], EXPLICIT, P("d", None)),
        (tall, tall_by_formula, [(1000, 64)], AUTO, P(None, "d")),
    ],
)
def test_one_large_problem(function, formula, shapes, kind, spec):
    mesh, matrices = line(kind), [normal(*shape) for shape in shapes]
    data = place(mesh, matrices, [spec] * len(shapes))
    compiled = jax.jit(with_gradient(function)).lower(*data).compile()
    assert largest_array(compiled) < 0.6 * min(matrix.size for matrix in matrices)
    result, expected = compiled(*data), jax.jit(with_gradient(formula))(*matrices)
    for found, wanted in zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6 * np.abs(wanted).max())
    for gradient in result[0]:
        assert gradient.addressable_shards[0].data.size == gradient.size // 4


@pytest.mark.parametrize("spec", [P("d", None), P(None, "d")])
def test_a_working_set_does_not_gather_its_matrix(spec):
    B = normal(64, 4096)
    c = B[:, :3].sum(1)
    (sharded,) = place(line(AUTO), [B], [spec])
    compiled = jax.jit(lasso).lower(sharded, c, 20.0).compile()
    assert largest_array(compiled) < 0.6 * B.size
    x = np.asarray(compiled(sharded, c, 20.0))
    v = x - (B @ x - c) @ B
    np.testing.assert_allclose(x, v - np.clip(v, -20, 20), atol=1e-7)


def test_the_data_of_a_smooth_function_are_not_gathered():
    def logistic(B):
        return fb.solve(fb.Composite(fb.L1(), fb.Logistic(B, jnp.ones(1000)))).x

    data = place(line(AUTO), [normal(1000, 64)], [P(None, "d")])
    assert largest_array(jax.jit(logistic).lower(*data).compile()) < 0.6 * data[0].size


@pytest.mark.parametrize("way", [AUTO, EXPLICIT, "shard_map"])
def test_float64_inside_a_sharded_float32_program(way):
    mesh, (data, axes, specs) = line(AUTO if way == AUTO else EXPLICIT), batch(False)
    with jax.enable_x64(False):
        mapped = jax.vmap(lasso_by_closure, axes)
        if way == "shard_map":
            mapped = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=P("d"))
        result = jax.jit(with_gradient(mapped))(*place(mesh, data, specs))
    assert result[1].dtype == np.float32
    assert result[1].sharding.is_equivalent_to(NamedSharding(mesh, P("d")), 2)
    assert_as_on_one_device(result, False, tol=1e-4)
