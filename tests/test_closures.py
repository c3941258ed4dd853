"""Functions that differ never share a compiled program, and functions that do not, do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.compat.closures import Traced

pytestmark = pytest.mark.usefixtures("x64_off")


def by_jvp(target):
    loss = jax.custom_jvp(lambda x: jnp.sum((x - target) ** 2) / 2)
    loss.defjvp(lambda x, v: (loss(*x), jnp.sum((x[0] - target) * v[0])))
    return loss


def by_vjp(target):
    loss = jax.custom_vjp(lambda x: jnp.sum((x - target) ** 2) / 2)
    loss.defvjp(lambda x: (loss(x), x), lambda x, weight: (weight * (x - target),))
    return loss


def in_a_scan(target):
    loss = by_jvp(target)
    return lambda x: jax.lax.scan(lambda total, _: (total + jax.jit(loss)(x), None), 0.0, length=1)[0]


def second_rule(target):
    """Only the rule of a function that the first rule calls holds the value."""
    slope = jax.custom_jvp(lambda x: x)
    slope.defjvp(lambda x, v: (x[0], target * v[0]))
    loss = jax.custom_jvp(lambda x: x @ x / 2)
    loss.defjvp(lambda x, v: (loss(*x), slope(*x) @ v[0]))
    return loss


def structure(function):
    return jax.tree.structure(Traced(function, jnp.ones(2)))


@pytest.mark.parametrize("factory", [by_jvp, by_vjp, in_a_scan, second_rule])
@pytest.mark.parametrize("kind", [float, lambda v: np.full(2, v), lambda v: jnp.full(2, v)])
def test_a_rule_is_known_by_what_it_computes(factory, kind):
    first, again, other = (structure(factory(kind(value))) for value in (2.0, 2.0, 3.0))
    assert first == again != other


def test_a_chain_of_rules_that_never_ends_is_not_compared():
    def power(k):
        function = jax.custom_jvp(lambda x: jnp.sum(x**k))
        function.defjvp(lambda x, v: (function(*x), k * power(k + 1)(*x) * v[0][0]))
        return function

    assert structure(power(1)) != structure(power(1))


def shrunk(factory, target):
    return fb.solve(fb.Composite(fb.L1(), fb.Smooth(factory(target))), jnp.zeros(2)).x


@pytest.mark.parametrize("factory", [by_jvp, by_vjp])
def test_each_problem_of_a_factory_gets_its_own_answer_and_compiles_once(factory, caplog):
    assert_allclose(shrunk(factory, jnp.array([3.0, -2.0])), [2, -1], rtol=1e-6)
    problem = fb.Composite(fb.L1(), fb.Smooth(factory(jnp.array([-5.0, 7.0]))))
    start = jnp.zeros(2)
    assert_allclose(fb.solve(problem, start).x, [-4, 6], rtol=1e-6)
    with jax.log_compiles():
        fb.solve(problem, start)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


@pytest.mark.parametrize("factory", [by_jvp, by_vjp])
def test_a_rule_may_close_over_a_traced_value(factory):
    targets = jnp.array([[3.0, -2.0], [-5.0, 0.5]])
    jacobians = jax.jit(jax.vmap(jax.jacrev(lambda target: shrunk(factory, target))))(targets)
    assert_allclose(jacobians, [np.eye(2), np.diag([1, 0])], atol=1e-6)


def test_the_rule_of_a_prox_is_its_own():
    def slope(gain):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, v: (x[0], gain * v[0]))

        def solved(shift):
            problem = fb.Inclusion(lambda z, step: identity(z - step * shift), lambda z: z, beta=1.0)
            return fb.solve(problem, jnp.zeros(1)).x[0]

        return jax.grad(solved)(1.0)

    assert_allclose([slope(1.0), slope(0.0)], [-1, 0], atol=1e-6)


def with_a_callable(box):
    return fb.SeparableSum(
        [box, fb.Scaled(fb.Prox(lambda x, step: x / (1 + step), lambda x: x @ x / 2), 2.0)]
    )


def test_a_term_beside_a_callable_keeps_its_certificates():
    start, rows = [jnp.zeros(2), jnp.zeros(2)], jnp.array([1.0, 1, 0, 0])
    with pytest.warns(fb.SolverWarning, match="INFEASIBLE"):
        fb.solve(fb.Composite(with_a_callable(fb.Box(0.0, 1.0)), A=rows, b=3.0), start, max_iter=1000)
    with pytest.warns(fb.SolverWarning, match="UNBOUNDED"):
        fb.solve(
            fb.Composite(with_a_callable(fb.Box(0.0, None)), fb.Quadratic(None, -rows)), start, max_iter=1000
        )


def test_a_term_beside_a_callable_keeps_a_step_for_each_block():
    curvature = np.array([1e-6, 1e6, 1, 1])
    problem = fb.Composite(with_a_callable(fb.Box(0.0, 2.0)), fb.Quadratic(np.diag(curvature), -curvature))
    solution = fb.solve(problem, [jnp.zeros(2), jnp.zeros(2)], polish=False, max_iter=500)
    np.testing.assert_allclose(solution.x, [[1, 1], [1 / 3, 1 / 3]], rtol=1e-6)
