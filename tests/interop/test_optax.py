import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb

B = np.random.default_rng(0).normal(size=(8, 5))
C = np.random.default_rng(1).normal(size=8)
STEP = 1 / np.linalg.norm(B, 2) ** 2


def loss(x):
    return jnp.sum((B @ x - C) ** 2) / 2


def train(optimiser, x, num_steps, loss=loss):
    def step(carry, _):
        x, state = carry
        updates, state = optimiser.update(jax.grad(loss)(x), state, x)
        return (optax.apply_updates(x, updates), state), None

    return jax.jit(lambda x: jax.lax.scan(step, (x, optimiser.init(x)), length=num_steps)[0][0])(x)


@pytest.mark.parametrize("f", [None, fb.L1(0.5), fb.Simplex()], ids=["none", "L1", "Simplex"])
def test_iterates_are_those_of_trace(f):
    problem, splitting = fb.Composite(f, fb.LeastSquares(B, C)), fb.ForwardBackward(STEP)
    expected = fb.trace(problem, jnp.ones(5), method=fb.FastFB(4), splitting=splitting, num_steps=12).x
    assert_allclose(train(fb.optax_fastfb(STEP, f, alpha=4), jnp.ones(5), 12), expected, atol=1e-13)


def test_chain_transforms_the_gradient_first():
    chained = optax.chain(optax.scale(0.5), fb.optax_fastfb(STEP, fb.L1()))
    halved = train(fb.optax_fastfb(STEP, fb.L1()), jnp.ones(5), 9, lambda x: loss(x) / 2)
    assert_allclose(train(chained, jnp.ones(5), 9), halved, atol=1e-13)


def test_a_schedule_may_warm_up_from_zero():
    f = fb.NegativeEntropy()
    warmed = fb.optax_fastfb(optax.linear_schedule(0, STEP, 10), f)
    assert_allclose(train(warmed, jnp.ones(5), 1), 1, atol=1e-13)
    x = train(warmed, jnp.ones(5), 3000)
    assert_allclose(jax.grad(lambda x: loss(x) + f(x))(x), 0, atol=1e-6)


def test_hyperparameters_can_be_injected():
    injected = optax.inject_hyperparams(fb.optax_fastfb, static_args="f")(STEP, fb.L1(), alpha=5.0)
    plain = fb.optax_fastfb(STEP, fb.L1(), alpha=5.0)
    assert_allclose(train(injected, jnp.ones(5), 9), train(plain, jnp.ones(5), 9), atol=1e-13)


def eagerly(optimiser, x, num_steps, gradient):
    state = optimiser.init(x)
    for _ in range(num_steps):
        updates, state = optimiser.update(gradient(x), state, x)
        x = optax.apply_updates(x, updates)
    return x


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.complex128])
def test_an_injected_schedule_may_start_and_end_at_zero(dtype):
    schedule, x = optax.warmup_cosine_decay_schedule(0, STEP, 2, 5), jnp.ones(5, dtype)
    injected = optax.inject_hyperparams(fb.optax_fastfb, static_args="f")(schedule, fb.L1())
    expected = train(fb.optax_fastfb(schedule, fb.L1()), jnp.ones(5), 7)
    assert_allclose(eagerly(injected, x, 7, lambda x: B.T @ (B @ x - C)), expected, atol=1e-7)
    assert_allclose(train(injected, x, 7, lambda x: loss(x.real)), expected, atol=1e-7)


@pytest.mark.parametrize("inject", [False, True])
def test_complex_parameters_take_the_conjugate_gradient_as_in_optax(inject, x64_off):
    target = {"z": jnp.array([3 + 4j, 0.3j]), "t": jnp.array(-2.0)}
    make = optax.inject_hyperparams(fb.optax_fastfb, static_args="f") if inject else fb.optax_fastfb
    conjugate = optax.stateless(lambda gradients, _: optax.tree.conj(gradients))
    start = optax.tree.ones_like(target)

    def distance(x):
        return optax.tree.norm(optax.tree.sub(x, target), squared=True) / 2

    x = train(optax.chain(conjugate, make(0.5, fb.L1())), start, 1000, distance)
    assert x["z"].dtype == jnp.complex64 and x["z"][1] == 0
    assert_allclose([x["z"][0], x["t"]], [2.4 + 3.2j, -1], atol=1e-5)
    first = [train(optax.chain(conjugate, last), start, 1, distance) for last in (make(0.5), optax.sgd(0.5))]
    assert_allclose(first[0]["z"], first[1]["z"], atol=1e-6)


def test_a_pytree_keeps_its_dtypes_and_gets_exact_zeros():
    x = {"w": jnp.ones(3, jnp.float32), "b": jnp.ones((), jnp.bfloat16)}
    optimiser = fb.optax_fastfb(0.5, fb.SeparableSum({"w": fb.L1(), "b": None}))
    x = train(optimiser, x, 50, lambda x: jnp.sum((x["w"] - 0.5) ** 2) / 2 + (x["b"] - 2) ** 2 / 2)
    assert (x["w"].dtype, x["b"].dtype) == (jnp.float32, jnp.bfloat16)
    assert not x["w"].any() and abs(float(x["b"]) - 2) < 0.05


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="learning_rate"):
        fb.optax_fastfb(-1.0)
    with pytest.raises(ValueError, match="alpha"):
        fb.optax_fastfb(0.1, alpha=2)
    with pytest.raises(TypeError, match="f must"):
        fb.optax_fastfb(0.1, jnp.sum)
    with pytest.raises(TypeError, match="static_args"):
        optax.inject_hyperparams(fb.optax_fastfb)(0.1, fb.L1()).init(jnp.ones(2))
    with pytest.raises(ValueError, match="imaginary part of learning_rate"):
        fb.optax_fastfb(jnp.array(1j))
    optimiser = fb.optax_fastfb(0.1)
    with pytest.raises(ValueError, match="params"):
        optimiser.update(jnp.ones(2), optimiser.init(jnp.ones(2)))


@given(st.floats(-12, -3), st.floats(-3, 3), st.sampled_from([-1, 1]))
def test_rounding_the_update_does_not_leave_the_domain(digits, start, side):
    bound = np.float32(side * 10**digits)
    optimiser = fb.optax_fastfb(1.0, fb.Box(bound, None) if side > 0 else fb.Box(None, bound))
    x = jnp.float32([start])
    move, _ = optimiser.update(jnp.float32([10 * side]), optimiser.init(x), x)
    landed = side * optax.apply_updates(x, move)
    assert landed.dtype == np.float32
    assert side * bound <= landed <= side * bound + 1e-6
