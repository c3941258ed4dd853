"""A JAX that is newer than the tests, and whose internals have moved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import ad, batching
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.compat import affinity, deferred, dependence, restaging, self_test, versions, x64
from tests.test_as_users_run import run

pytestmark = pytest.mark.quick
ADVICE = "fastfb_jax is tested on JAX"
QP = fb.QP(np.eye(2), np.ones(2), lb=0.0)


@pytest.fixture
def newer(monkeypatch):
    monkeypatch.setattr(versions, "NEWEST", (0, 0, 0))
    self_test._first_failure.cache_clear()
    yield monkeypatch
    self_test._first_failure.cache_clear()


def moved(*_, **__):
    raise KeyError("call_jaxpr")


def test_a_missing_internal_is_named_on_import():
    script = """
del jax.interpreters.batching.fancy_primitive_batchers
try:
    import fastfb_jax
except ImportError as error:
    print(error)
"""
    assert run(script).startswith(f"JAX has no jax.interpreters.batching.fancy_primitive_batchers. {ADVICE}")


def test_an_unchanged_jax_passes_inside_any_transformation(newer):
    with jax.numpy_rank_promotion("raise"), jax.checking_leaks():
        found = jax.eval_shape(jax.vmap(lambda q: fb.solve(QP.replace(q=q)).x), np.ones((3, 2)))
    assert found.shape == (3, 2) and self_test._first_failure.cache_info().currsize == 1


def reversed_batch(axis, args, dims, **params):
    results, dims = deferred._batch(axis, args, dims, **params)
    return [result[::-1] for result in results], dims


def doubled_transpose(cotangents, *args, **params):
    return x64._transpose([2 * cotangent for cotangent in cotangents], *args, **params)


SILENT_CHANGES = {
    "a batch": (batching.fancy_primitive_batchers, deferred._primitive, reversed_batch),
    "a derivative": (ad.primitive_transposes, x64._primitive, doubled_transpose),
    "a nonlinear function": (vars(affinity), "_of_equation", lambda eqn, inputs: [1]),
}


@pytest.mark.parametrize("name", SILENT_CHANGES)
def test_a_silent_change_is_refused(name, newer):
    newer.setitem(*SILENT_CHANGES[name])
    with pytest.raises(RuntimeError, match=f"failed: {name}.*{ADVICE}"):
        fb.solve(QP)


def test_an_error_from_an_internal_gets_the_advice_and_the_users_own_does_not(newer):
    self_test.require_passed()
    with pytest.raises(KeyError) as caught:
        fb.solve(fb.Composite(h=fb.Smooth(moved)), jnp.zeros(2))
    assert ADVICE not in str(getattr(caught.value, "__notes__", ""))
    newer.setattr(restaging, "core", None)
    with pytest.raises(AttributeError, match=ADVICE):
        fb.solve(fb.Composite(h=fb.Smooth(lambda x: jnp.sum(jnp.cosh(x)))), jnp.zeros(2))


def test_a_program_that_cannot_be_read_takes_a_slower_path(newer):
    newer.setattr(affinity, "_degrees", moved)
    newer.setattr(dependence, "_run", moved)
    c = np.linspace(0, 1, 150, dtype=np.float32)
    problem = fb.Composite(h=lambda x: jnp.sum((x - c) ** 2), A=lambda x: x[1:] - x[:-1])
    assert_allclose(fb.solve(problem, jnp.zeros(150)).x, 0.5, atol=1e-5)


def test_a_tested_jax_hides_no_fault(monkeypatch):
    monkeypatch.setattr(versions, "NEWEST", (99, 0, 0))
    monkeypatch.setattr(affinity, "_degrees", moved)
    with pytest.raises(KeyError):
        fb.solve(fb.Composite(h=lambda x: jnp.sum(x**2)), jnp.zeros(2))
