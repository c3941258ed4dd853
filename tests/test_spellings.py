"""Equivalent problems take the same path."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.flatten_util import ravel_pytree

import fastfb_jax as fb
from fastfb_jax.base import settings
from fastfb_jax.diagnostics.explanation import Run, _respellings
from fastfb_jax.engine.plan import plan
from fastfb_jax.engine.state import Algorithm, Options
from fastfb_jax.problems.standardise import standardise

R = np.random.default_rng(0)
B, C, Z = (R.standard_normal(shape).astype(np.float32) for shape in ((6, 4), 6, 4))


pytestmark = pytest.mark.usefixtures("x64_off")


@pytest.fixture
def models():
    return pytest.importorskip("benchmarks.spellings.models", exc_type=ImportError)


def form_of(problem, start=Z):
    return standardise(problem, start, rewrite=True)[0]


def path(problem, start):
    options, found = Options(settings.MAX_ITER, True, True, True, True, default=True), []
    jax.eval_shape(lambda: found.append(plan(form_of(problem, start), options, "cpu")))
    return found[0].algorithm, found[0].splitting, found[0].kkt


@pytest.mark.parametrize(
    "name",
    ["ridge", "lasso", "elastic_net", "nonnegative_least_squares", "quantile", "logistic", "portfolio",
     "controller", "total_variation", "projection"],
)  # fmt: skip
def test_all_spellings_of_a_model_have_one_plan(models, name):
    model = models.in_float32(models.MODELS[name]())
    paths = [path(spelling(*model.data), model.start) for spelling in model.spellings.values()]
    assert len({found[:2] for found in paths}) == 1
    assert all(kkt for *_, kkt in paths)


@pytest.mark.slow
def test_a_controller_with_named_blocks_takes_the_steps_of_least_squares(models):
    model = models.in_float32(models.controller())
    spellings = list(model.spellings.values())[:2]
    first, second = (fb.solve(spelling(*model.data), model.start) for spelling in spellings)
    assert first.iterations == second.iterations <= 100
    np.testing.assert_allclose(ravel_pytree(second.x)[0], models.reference(model), atol=1e-5)


def test_wrappers_and_functions_keep_the_path_of_large_matrices():
    wide, chain = (
        np.ones((128, 2048), np.float32),
        scipy.sparse.diags_array([1.0, -1], offsets=[0, 1], shape=(999, 1000)),
    )
    for h in (fb.Scaled(fb.LeastSquares(wide, 1.0), 0.1), fb.LeastSquares(lambda x: wide @ x, 1.0)):
        assert path(fb.Composite(fb.L1(), h), wide[0])[0] is Algorithm.WORKING_SET
    start = np.zeros(1000, np.float32)
    for h in (
        fb.Tilted(fb.Scaled(fb.LeastSquares(chain, 1.0), 0.1), 1.0),
        fb.Shifted(fb.Quadratic(chain.T @ chain), 1.0),
        fb.Smooth(lambda x: jnp.sum(jnp.diff(x) ** 2)),
    ):
        assert path(fb.Composite(fb.Box(0.0, 1.0), h), start)[0] is Algorithm.INTERIOR


def rollout(step):
    return lambda x: jnp.sum(jax.lax.scan(lambda s, u: (step(s, u), s), jnp.float32(1), x)[1] ** 2)


@pytest.mark.parametrize(
    ("quadratic", "fun"),
    [
        (True, lambda x: jnp.mean(jnp.square(B @ x - C)) + jnp.exp(C[0]) * x.sum()),
        (True, lambda x: jnp.where(Z > 0, x, 0) @ x + jnp.cumsum(x)[np.array([0, 2])].sum() ** 2),
        (True, rollout(lambda s, u: 0.9 * s + u)),
        (False, rollout(lambda s, u: s * u)),
        (False, lambda x: jnp.sum(x**2 + jnp.abs(x))),
        (False, lambda x: jnp.sum(jnp.where(x > 0, x, 0) ** 2)),
        (False, lambda x: jnp.sum(jax.nn.relu(x) ** 2)),
        (False, lambda x: jnp.sum((x - jax.lax.stop_gradient(jnp.clip(x, -1, 1))) ** 2)),
        (False, lambda x: jnp.sum((x - x.astype(jnp.int32).astype(x.dtype)) ** 2)),
        (False, lambda x: x[jnp.argmax(x)] ** 2),
        (False, lambda x: x[0] ** 2 / x[1]),
        (False, lambda x: (x @ x) ** 2),
        (False, lambda x: jnp.sum(x**4)),
        (False, lambda x: jnp.sum(x**-2)),
    ],
)
def test_only_a_provably_affine_gradient_makes_a_quadratic(quadratic, fun):
    assert form_of(fb.Composite(h=fb.Smooth(fun))).structure.quadratic == quadratic


def test_subclasses_and_chosen_methods_keep_the_terms_as_written():
    class Own(fb.SquaredL2):
        def __call__(self, x):
            return jnp.sum(jnp.cosh(x))

    assert not form_of(fb.Composite(h=fb.Scaled(Own(), 2.0))).structure.quadratic
    with pytest.raises(ValueError, match="ADMM does not apply"):
        fb.solve(fb.Composite(h=fb.SquaredL2()), Z, splitting=fb.ADMM())


@pytest.mark.parametrize(
    ("square", "shared"),
    # On JAX 0.10.0 the second derivative of x² is 2·x⁰, which reads x.
    [(jnp.square, True), (lambda x: x**2, jax.__version_info__ >= (0, 10, 2))],
)
def test_a_batch_of_centres_shares_the_matrices(square, shared):
    def matrices(centre):
        h = fb.Smooth(lambda x: jnp.sum(square(B @ (x - centre))))
        return standardise(fb.Composite(h=h), Z, rewrite=True)[0].structure.P.dense()

    found = jax.vmap(matrices, out_axes=None if shared else 0)(B)
    np.testing.assert_allclose(found, np.broadcast_to(2 * B.T @ B, found.shape), rtol=1e-5)


@pytest.mark.slow
def test_quadratics_as_f_h_and_g_have_the_values_and_derivatives_of_the_formula():
    def solved(w):
        f, h = fb.Scaled(fb.Quadratic(np.eye(4), Z), w[0]), fb.Shifted(fb.SquaredL2(w[1]), w[2] * Z)
        g = fb.Scaled(fb.LeastSquares(np.eye(6), 1.0), w[3])
        s = fb.solve(fb.Composite(f, h, A=B, b=C, g=g))
        return jnp.hstack([s.x, s.dual, s.objective])

    def formula(w):
        x = jnp.linalg.solve(
            (w[0] + w[1]) * jnp.eye(4) + w[3] * B.T @ B, (w[1] * w[2] - w[0]) * Z + w[3] * B.T @ (C + 1)
        )
        r = B @ x - C - 1
        value = w[0] * (x @ x / 2 + Z @ x) + w[1] * jnp.sum((x - w[2] * Z) ** 2) / 2 + w[3] * r @ r / 2
        return jnp.hstack([x, w[3] * r, value])

    found, right = (jax.jit(lambda w, f=f: (f(w), jax.jacrev(f)(w))) for f in (solved, formula))
    for w in ([2.0, 3, 4, 5], [2.0, 0, 4, 5]):
        for mine, its in zip(found(jnp.array(w)), right(jnp.array(w)), strict=True):
            np.testing.assert_allclose(mine, its, rtol=1e-4, atol=1e-4)


def test_weights_may_change_after_prepare_and_a_far_centre_keeps_its_digits():
    def problem(weight):
        return fb.Composite(h=fb.Shifted(fb.SquaredL2(weight), 1e5), A=np.ones(4), b=4e5 + 4)

    prepared = fb.prepare(problem(1.0), Z)
    solve = jax.jit(lambda weight: fb.solve(problem(weight), Z, prepared=prepared))
    for weight in (0.3, 1e4):
        solution = solve(weight)
        np.testing.assert_array_equal(solution.x, 1e5 + 1)
        np.testing.assert_allclose([solution.objective, -solution.dual[0]], [2 * weight, weight], rtol=1e-6)
    assert solve(-1.0).status == solve(np.nan).status == fb.Status.INVALID_INPUT


def test_an_ill_conditioned_fit_is_not_called_unbounded():
    t = np.linspace(1, 2, 60)
    V, y = np.float32(np.vander(t, 10)), np.float32(np.sin(9 * t) + 0.1 * np.cos(77 * t))
    fit = jax.jit(
        lambda: fb.solve(fb.Composite(h=lambda x: jnp.sum((V @ x - y) ** 2)), 0 * V[0], max_iter=200)
    )
    assert fit().status <= fb.Status.MAX_ITER


def test_a_general_h_is_solved_in_any_units():
    r = np.random.default_rng(1)
    X, G = r.standard_normal((200, 20)), r.standard_normal((5, 20))
    y = np.sign(X.sum(1) + 3 * r.standard_normal(200))

    @jax.jit
    def solve(units):
        h = fb.Logistic(X * units[None], y)
        return fb.solve(
            fb.Composite(fb.Box(-0.5 / units, 0.5 / units), h, A=G * units[None], g=fb.Box(None, 0.0))
        )

    units = 10 ** r.uniform(-4, 4, 20)
    plain, scaled = solve(np.ones(20)), solve(units)
    assert plain.success
    assert scaled.success
    assert scaled.iterations <= 3 * plain.iterations
    np.testing.assert_allclose(scaled.x * units, plain.x, atol=1e-5)


def advice(problem, start=None, prepared=False):
    """After a long solve."""
    form, x = standardise(problem, start, rewrite=True)
    run = Run(form, None, True, True, prepared, 1e-7, None, None)
    return " ".join(_respellings(run, SimpleNamespace(x=form.f.layout.unflatten(x + 1), iterations=300)))


def test_explain_says_what_to_write(models):
    problem, x = models.cvxpy_problem(models.lasso())
    assert "300 variables that only name a residual" in advice(fb.cvxpy_layer(problem, [], [x]).problem())
    transport = models.in_float32(models.transport())
    *_, by_rows = transport.spellings.values()
    assert "Write Simplex as Box" in advice(by_rows(*transport.data), transport.start)
    assert "acts as a quadratic" in advice(fb.Composite(h=lambda x: jnp.linalg.norm(B @ x - C) ** 2), Z)
    assert "into h" in advice(fb.Composite(fb.LeastSquares(B, C), fb.Logistic(B, 1.0)))
    assert "h=LeastSquares(A, b)" in advice(fb.Composite(A=np.ones((700, 100)), g=fb.SquaredL2()))
    assert "prepared is not used" in advice(fb.Composite(h=fb.SquaredL2()), Z, prepared=True)
    assert not advice(fb.Composite(fb.L1(), fb.Logistic(B, 1.0)))
