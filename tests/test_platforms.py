"""Batches on the accelerator's branch, forced on a CPU, and on each of the CPU's. The data are float32."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.speed import problems
from benchmarks.speed.check import exact_gradient, solution_error
from benchmarks.speed.reference import reference
from fastfb_jax.base import platform
from fastfb_jax.engine import state

pytestmark = pytest.mark.usefixtures("x64_off")
COUNT = 21
FAILED = {2: fb.Status.INFEASIBLE, 9: fb.Status.UNBOUNDED, 10: fb.Status.INVALID_INPUT}
SOUND = np.array([index not in FAILED for index in range(COUNT)])
STATUSES = [FAILED.get(index, fb.Status.SOLVED) for index in range(COUNT)]
TINY, SMALL, MEDIUM = (4, 1, 9), (12, 2, 24), (40, 8, 40)


@pytest.fixture(autouse=True)
def _few_lanes(monkeypatch):
    """So that a small batch has to queue."""
    monkeypatch.setattr(state, "ACCELERATOR_ENTRIES", 2**10)
    monkeypatch.setattr(state, "CPU_ENTRIES", 2**11)


@functools.cache
def sound_batch(shape, shared):
    batch = problems.dense_qps(COUNT, shape, shared)
    return batch, reference(batch)


def with_failures(batch):
    """A further variable y with the cost slope·y and y ≥ 0, and a further row y ≤ limit."""
    own = {name: np.array(array, np.float32) for name, array in batch.own.items()}
    own |= {"slope": np.ones(COUNT, np.float32), "limit": np.ones(COUNT, np.float32)}
    own["limit"][2] = -1
    own["slope"][9], own["limit"][9] = -1, np.inf
    own["q"][10, 0] = np.nan
    return {name: np.array(array, np.float32) for name, array in batch.shared.items()}, own


def problem(data):
    n, column = len(data["q"]), ((0, 0), (0, 1))
    return fb.QP(
        jnp.pad(data["P"], (0, 1)),
        jnp.append(data["q"], data["slope"]),
        A=jnp.pad(data["A"], column),
        b=data["b"],
        G=jnp.pad(data["G"], (0, 1)).at[-1, -1].set(1),
        h=jnp.append(data["h"], data["limit"]),
        lb=np.append(np.full(n, -np.inf), 0),
    )


def check(solution, exact):
    assert solution.status.tolist() == STATUSES
    assert solution_error(np.asarray(solution.x)[SOUND, :-1], {"x": exact["x"][SOUND]}) < 1e-6


@pytest.mark.parametrize(
    ("name", "shape", "shared"),
    [
        ("accelerator", TINY, False),
        ("accelerator", MEDIUM, False),
        ("accelerator", MEDIUM, True),
        ("cpu", TINY, False),
        ("cpu", SMALL, True),
        ("cpu", MEDIUM, False),
    ],
)
def test_a_mixed_batch_has_the_right_statuses_answers_and_gradients(name, shape, shared):
    batch, exact = sound_batch(shape, shared)

    def loss(shared, own):
        solution = jax.vmap(lambda own: fb.solve(problem(shared | own)))(own)
        return jnp.sum((solution.x[:, :-1] - 1) ** 2) / 2, solution

    with platform.forced(name):
        (of_shared, of_own), solution = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(*with_failures(batch))
    check(solution, exact)
    assert solution.certificate.dual[2, -1] > 0 and solution.certificate.x[9, -1] > 0
    # A failed instance has the derivative zero.
    counted = exact | {key: exact[key] * SOUND[:, None] for key in ("dx", "ddual")}
    for key in "PqAbGh":
        expected = exact_gradient(key, batch, counted)
        assert_allclose((of_shared | of_own)[key], expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("name", ["accelerator", "cpu"])
@pytest.mark.slow
def test_a_mixed_batch_with_prepare_and_warm_starts(name):
    batch, exact = sound_batch(MEDIUM, True)
    shared, own = with_failures(batch)
    prepared = fb.prepare(problem(shared | {key: array[0] for key, array in own.items()}))
    solve = jax.vmap(lambda own, start: fb.solve(problem(shared | own), prepared=prepared, warm_start=start))
    unusable = jax.tree.map(lambda leaf: np.full(leaf.shape, 9, leaf.dtype), jax.eval_shape(solve, own, None))
    solve = jax.jit(solve)
    with platform.forced(name):
        cold = solve(own, unusable)
        warm = solve(own, cold)
        misled = solve(own, jax.tree.map(lambda leaf: np.roll(leaf, 1, 0), cold))
    for solution in cold, warm, misled:
        check(solution, exact)
    assert cold.iterations[SOUND].all() and not warm.iterations[SOUND].any()


def test_the_accelerators_branch_in_float32_arithmetic():
    batch, exact = sound_batch(SMALL, False)
    solve = jax.jit(jax.vmap(lambda own: fb.solve(problem(own), precision="float32")))
    with platform.forced("accelerator"):
        solution = solve(with_failures(batch)[1])
    assert solution.status.tolist() == STATUSES
    assert_allclose(solution.x[SOUND, :-1], exact["x"][SOUND], atol=1e-3)


@pytest.mark.parametrize(("value", "printed"), [("accelerator", "2"), ("cpu", "1"), ("", "1"), ("gpu", "")])
@pytest.mark.slow
def test_the_environment_forces_a_branch(value, printed):
    script = (
        "from fastfb_jax.base.platform import choose; print(choose(cpu=lambda: 1, accelerator=lambda: 2))"
    )
    environment = os.environ | {"FASTFB_PLATFORM": value, "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert run.stdout.strip() == printed
    assert ("FASTFB_PLATFORM must be" in run.stderr) == (not printed)
