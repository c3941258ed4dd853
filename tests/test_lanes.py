"""The loop that refills its lanes, the reversed layout and LAPACK in blocks, against plain loops."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from fastfb_jax.base import lapack, layout, platform, refill, settings
from fastfb_jax.linalg.cholesky import cholesky_solve

SIZE, WIDTH = 23, 4
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def countdown(lanes, factor, turns, on_turn=None):
    def body(factor, state):
        if on_turn:
            jax.debug.callback(on_turn, state["left"])
        return {"left": state["left"] - 1, "value": factor * state["value"] + state["left"]}

    start = {"left": turns, "value": jnp.ones((2, 3))}
    return refill.while_loop(lambda state: state["left"] > 0, body, factor, start, lanes)["value"]


def by_hand(factor, turns):
    return functools.reduce(lambda value, left: factor * value + left, range(turns, 0, -1), np.ones((2, 3)))


@functools.cache
def batched(lanes):
    return jax.jit(jax.vmap(functools.partial(countdown, lanes)))


@pytest.mark.parametrize(
    ("name", "lanes"),
    [
        ("cpu", refill.Lanes(WIDTH, None)),
        ("cpu", refill.Lanes(WIDTH, None, batch_last=True)),
        ("cpu", refill.Lanes(None, None)),
        ("accelerator", refill.Lanes(None, WIDTH)),
        ("accelerator", refill.Lanes(None, WIDTH, whole_first_turn=True)),
    ],
)
@given(generators, st.sampled_from([0, 0.1, 0.6, 1]))
def test_each_instance_takes_exactly_its_own_turns(name, lanes, rng, busy):
    factors, turns = rng.normal(size=(SIZE, 1, 3)), rng.integers(1, 9, SIZE) * (rng.random(SIZE) < busy)
    with platform.forced(name):
        found = batched(lanes)(factors, turns)
    assert_allclose(found, list(map(by_hand, factors, turns)), rtol=1e-12)


def test_nested_and_empty_batches():
    rng, inner = np.random.default_rng(0), batched(refill.Lanes(WIDTH, WIDTH))
    factors, turns = rng.normal(size=(SIZE, 1, 3)), rng.integers(0, 6, (3, SIZE))
    expected = [list(map(by_hand, factors, row)) for row in turns]
    assert_allclose(jax.vmap(inner, (None, 0))(factors, turns), expected, rtol=1e-12)
    assert inner(factors[:0], turns[0, :0]).shape == (0, 2, 3)


@pytest.mark.parametrize("name", ["cpu", "accelerator"])
def test_no_instance_pays_for_the_slowest(name):
    stepped, turns = [], np.array([40] + [1] * 39)
    loop = functools.partial(countdown, refill.Lanes(WIDTH, WIDTH), 0.5, on_turn=stepped.append)
    with platform.forced(name):
        jax.block_until_ready(jax.vmap(loop)(turns))
    jax.effects_barrier()
    assert turns.sum() <= len(stepped) <= turns.sum() + WIDTH * turns.max() < len(turns) * turns.max() / 6


def mixed(matrix, vector):
    """An operation for each rule of the layout, and some that have none."""
    factor = lapack.cholesky(matrix.T @ matrix + jnp.eye(3))
    x = lapack.substitute(factor, lapack.substitute(factor, vector @ matrix), transpose=True)
    x, history = lax.scan(lambda x, row: (jnp.tanh(x + row), x[::2]), x, matrix, reverse=True)
    x = lax.while_loop(lambda x: jnp.sum(x**2) > 0.1, lambda x: x / 2, x)
    x = lax.while_loop(lambda carry: carry[0] < 2, lambda carry: (carry[0] + 1, carry[1] ** 2), (0, x))[1]
    x = lax.fori_loop(0, 3, lambda i, x: lax.cond(i == 1, jnp.cos, jnp.sort, x), x)
    padded = jnp.pad(jnp.concatenate([history, matrix], 1), ((1, 0), (0, 2)))
    return x, padded.reshape(7, 6).max(0), padded[None, 2].sum(), jnp.argmax(vector), factor


@functools.cache
def both_layouts():
    return jax.jit(jax.vmap(mixed)), jax.jit(layout.batch_last(jax.vmap(mixed)))


@given(generators)
def test_the_reversed_layout_changes_no_result(rng):
    data = rng.normal(size=(6, 5, 3)), rng.normal(size=(6, 5))
    for expected, found in zip(*(function(*data) for function in both_layouts()), strict=True):
        assert_allclose(found, expected, atol=1e-12)


def test_the_reversed_cholesky_factor_of_an_indefinite_matrix_ends_in_nan():
    factors = layout.batch_last(jax.vmap(lapack.cholesky))(np.stack([np.eye(3), np.diag([1.0, -1, 1])]))
    assert_array_equal(np.isnan(factors[:, -1, -1]), [False, True])


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_factors_and_solves_of_a_large_nested_batch_come_in_small_blocks(axes):
    rng = np.random.default_rng(0)
    roots, sides = rng.normal(size=(3, 41, 20, 25)), rng.normal(size=(3, 41, 20))
    data = [v if axis == 0 else v[:, 0] for v, axis in zip((roots @ roots.mT, sides), axes, strict=True)]
    solve = jax.jit(jax.vmap(jax.vmap(lambda matrix, v: cholesky_solve(lapack.cholesky(matrix), v), axes)))
    matrices, vectors = (v if axis == 0 else v[:, None] for v, axis in zip(data, axes, strict=True))
    assert_allclose(solve(*data), np.linalg.solve(matrices, vectors[..., None])[..., 0], atol=1e-9)
    (shape,) = re.findall(r"lapack_dpotrf.*?: \(tensor<([\dx]+)xf64", solve.lower(*data).as_text())
    assert 20 * math.prod(map(int, shape.split("x"))) <= settings.SERIAL_WORK


def test_an_unknown_platform_is_refused():
    with pytest.raises(ValueError, match=r"FASTFB_PLATFORM.*'gpu'"):
        platform.forced("gpu")
