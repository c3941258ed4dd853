"""The loop that refills its lanes and LAPACK in blocks, against plain loops."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastfb_jax.base import batching, platform, refill
from fastfb_jax.compat import lapack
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
        ("cpu", refill.Lanes(None, None)),
        ("accelerator", refill.Lanes(None, WIDTH)),
    ],
)
@given(generators, st.sampled_from([0, 0.1, 0.6, 1]))
def test_each_instance_takes_exactly_its_own_turns(name, lanes, rng, busy):
    factors, turns = rng.normal(size=(SIZE, 1, 3)), rng.integers(1, 9, SIZE) * (rng.random(SIZE) < busy)
    with platform.forced(name):
        found = batched(lanes)(factors, turns)
    assert_allclose(found, list(map(by_hand, factors, turns)), rtol=1e-12)


def test_an_accelerator_opens_only_a_batch_that_will_queue():
    def loop(left):
        start, lanes = {"left": left, "opened": 0}, refill.Lanes(None, WIDTH)
        body = lambda _, state: state | {"left": state["left"] - 1}  # noqa: E731
        opening = lambda _, state: {"left": state["left"] - 1, "opened": state["opened"] + 1}  # noqa: E731
        return refill.while_loop(lambda state: state["left"] > 0, body, None, start, lanes, opening)

    turns = np.arange(SIZE) % 4
    with platform.forced("accelerator"):
        wide, narrow = jax.vmap(loop)(turns), jax.vmap(loop)(turns[:WIDTH])
    assert not wide["left"].any() and not narrow["left"].any()
    assert wide["opened"].tolist() == (turns > 0).tolist() and not narrow["opened"].any()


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


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_factors_and_solves_of_a_large_nested_batch_come_in_small_blocks(axes):
    rng = np.random.default_rng(0)
    roots, sides = rng.normal(size=(3, 41, 20, 25)), rng.normal(size=(3, 41, 20))
    data = [v if axis == 0 else v[:, 0] for v, axis in zip((roots @ roots.mT, sides), axes, strict=True)]
    solve = jax.jit(jax.vmap(jax.vmap(lambda matrix, v: cholesky_solve(lapack.cholesky(matrix), v), axes)))
    matrices, vectors = (v if axis == 0 else v[:, None] for v, axis in zip(data, axes, strict=True))
    assert_allclose(solve(*data), np.linalg.solve(matrices, vectors[..., None])[..., 0], atol=1e-9)
    (shape,) = re.findall(r"lapack_dpotrf.*?: \(tensor<([\dx]+)xf64", solve.lower(*data).as_text())
    assert 20 * math.prod(map(int, shape.split("x"))) <= lapack.SERIAL_WORK


def test_an_unknown_platform_is_refused():
    with pytest.raises(ValueError, match=r"FASTFB_PLATFORM.*'gpu'"):
        platform.forced("gpu")


@pytest.mark.quick
def test_a_batch_of_one_does_rare_work_only_if_it_needs_it():
    rare = batching.rarely(lambda matrix, _: jnp.linalg.svd(matrix)[1])
    batch = jax.jit(jax.vmap(lambda needed, matrix: rare(needed, matrix, None, jnp.zeros(3))))
    compiled = batch.lower(np.array([False]), np.eye(3)[None]).compile()
    assert compiled(np.array([True]), 2 * np.eye(3)[None]).tolist() == [[2, 2, 2]]
    branches, entry = compiled.as_text().split("ENTRY")
    assert "gesdd" in branches and "gesdd" not in entry
