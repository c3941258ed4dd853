"""JAX's strict settings and its checkers. Lowering shows most faults, so few of these compile."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import checkify
from numpy.testing import assert_allclose

import fastfb_jax as fb

pytestmark = pytest.mark.usefixtures("x64_off")
CHAIN = scipy.sparse.diags_array([2.0, -1, -1], offsets=[0, 1, -1], shape=(400, 400))
BATCH = jax.ShapeDtypeStruct((2, 3), jnp.float32)


def near(c):
    return fb.LeastSquares(jnp.eye(3), c)


def cone(c):
    return fb.Composite(h=near(c), A=jnp.eye(3), g=fb.SecondOrderCone())


def shrunk(loss, **options):
    return fb.solve(fb.Composite(fb.L1(0.1), fb.Smooth(loss)), jnp.zeros(3), **options)


def with_an_effect(c):
    def loss(x):
        jax.debug.callback(lambda: None)
        return jnp.sum((x - c) ** 2)

    return fb.solve(cone(c).replace(h=fb.Smooth(loss)))


def traced(problem, **options):
    return fb.trace(problem, jnp.zeros(3), method=fb.FastFB(), num_steps=20, **options)


def prepared(problem):
    return fb.solve(problem, prepared=fb.prepare(problem))


def lower_with_gradient(solver):
    """The inner `jit` makes JAX call the rules of `vmap` and `grad` after `solve` has returned."""
    batched = jax.jit(jax.vmap(jax.jit(lambda c: solver(c).x)))
    lowered = jax.jit(jax.grad(lambda cs: jnp.sum(batched(cs) ** 2))).lower(BATCH)
    assert lowered.out_info.shape == BATCH.shape


PATHS = {
    "pivots": lambda c: fb.solve(fb.QP(jnp.diag(c), c, G=c, h=1)),
    "float32": lambda c: fb.solve(fb.QP(jnp.diag(c), c, G=c, h=1), precision="float32"),
    "interior": lambda c: fb.solve(fb.QP(CHAIN, jnp.full(400, c[0]), lb=-1, ub=1)),
    "working set": lambda c: fb.solve(fb.Composite(fb.L1(), fb.LeastSquares(jnp.ones((128, 2048)), c[0]))),
    "prepared cone": lambda c: prepared(cone(c)),
    "effect": with_an_effect,
    "trace": lambda c: traced(cone(c), precision="float64"),
}


@contextlib.contextmanager
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        yield


@pytest.mark.parametrize("name", PATHS)
def test_every_path_holds_under_strict_settings(name):
    with strict():
        lower_with_gradient(PATHS[name])


def test_an_eager_call_holds_under_strict_settings_and_makes_no_nan():
    problem = cone(jnp.array([0.0, 2, 0]))
    with strict(), jax.debug_nans(True):
        x = fb.solve(problem).x
    assert_allclose(x, [1, 1, 0], atol=1e-6)


@pytest.mark.parametrize(
    "solver",
    [
        lambda mixed: shrunk(lambda x: jnp.sum(mixed(x) ** 2)),
        lambda mixed: fb.solve(fb.Composite(fb.Projection(mixed), near(1.0))),
    ],
)
def test_a_users_function_keeps_the_users_promotion(solver):
    with strict(), pytest.raises(ValueError, match="implicit dtype promotion"):
        jax.eval_shape(lambda: solver(lambda x: x * (x > 0)))


CLOSURES = {
    "h": lambda c: shrunk(lambda x: jnp.sum((x - c) ** 2), throw=True),
    "A and B": lambda c: prepared(
        fb.Composite(h=fb.LeastSquares(lambda x: c * x, c), A=lambda x: x / c, g=fb.L1())
    ),
    "trace": lambda c: traced(fb.Inclusion(lambda z, step: jnp.maximum(z, c), lambda z: z - c, beta=1.0)),
}


@pytest.fixture
def small_heap():
    """The leak checker collects garbage after each trace, which takes long in a large heap."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.parametrize("name", CLOSURES)
@pytest.mark.usefixtures("small_heap")
def test_no_tracer_leaks(name):
    with jax.checking_leaks():
        lower_with_gradient(CLOSURES[name])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_a_loss_that_is_linear_in_a_piecewise_linear_solution_has_a_hessian(outer):
    def first(q):
        return fb.solve(fb.QP(jnp.eye(2), q, G=jnp.ones(2), h=1.0)).x[0]

    assert_allclose(jax.jit(outer(jax.grad(first)))(-jnp.ones(2)), 0, atol=1e-6)


def small(x):
    checkify.check(jnp.all(x < 0.5), "too large")
    return x


class Checked(fb.Function):
    def __call__(self, x):
        return jnp.sum(x**2) / 18

    def prox(self, x, step):
        return small(x) / (1 + step / 9)


def checked_loss(c):
    return lambda x: jnp.sum((small(x) - c) ** 2) / 2


CHECKED = {
    "h": lambda c: shrunk(checked_loss(c)),
    "subclass": lambda c: fb.solve(fb.Composite(Checked(), near(c)), polish=False),
    "trace": lambda c: traced(fb.Composite(fb.L1(0.1), checked_loss(c))),
    "float64 trace": lambda c: traced(fb.Composite(fb.L1(0.1), checked_loss(c)), precision="float64"),
}


@pytest.mark.parametrize("name", CHECKED)
def test_a_check_is_reported_only_if_it_fails(name):
    solver = jax.jit(checkify.checkify(lambda c: CHECKED[name](jnp.full(3, c)).x))
    assert solver(0.2)[0].get() is None
    error, x = solver(1.0)
    assert "too large" in error.get()
    assert_allclose(x, 0.9, atol=0.05 if "trace" in name else 1e-6)


def test_checks_in_a_matrix_and_in_a_rule_pass_through_a_batch_and_a_gradient():
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, v: (small(*x), *v))

    def total(cs):
        def one(c):
            loss = fb.Smooth(lambda x: jnp.sum((identity(x) - c) ** 2))
            return fb.solve(fb.Composite(h=loss, A=small, g=fb.L1()), np.zeros(3)).x

        return jax.vmap(one)(cs).sum()

    error, _ = jax.jit(checkify.checkify(jax.grad(total))).lower(BATCH).out_info
    assert jax.tree.leaves(error)
