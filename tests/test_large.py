"""Problems that are too large to factorise, in float32: images, LPs and sparse regressions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.common import RESULTS
from benchmarks.large_problems import measure, report
from benchmarks.large_problems.cases import CASES, Case
from benchmarks.large_problems.images import Restoration, photograph
from benchmarks.large_problems.programmes import cover
from benchmarks.large_problems.regression import DenseLassos, Regression
from benchmarks.speed.run import read_json
from fastfb_jax.engine.binding import bind_plainly
from fastfb_jax.engine.newton.system import can_factorise
from fastfb_jax.engine.plan import plan
from fastfb_jax.engine.state import Options
from fastfb_jax.methods.generalised import LATE, GeneralisedFastFB
from fastfb_jax.problems.standardise import standardise
from fastfb_jax.splittings.linearised import Linearised

pytestmark = pytest.mark.usefixtures("x64_off")


def by_the_loop(work, steps, weight=None, seen=None):
    """The solution from a long run of the hand-written loop, in float64."""

    def run(weight, seen):
        moved = Restoration.__new__(Restoration)
        vars(moved).update(vars(work), varied=weight)
        return moved.condat_vu((np.float64(work.data[0]), seen), steps).x

    with jax.enable_x64(True):
        given = work.varied if weight is None else weight, work.data[1] if seen is None else seen
        return np.asarray(jax.jit(run)(*map(np.float64, given)))


@pytest.mark.parametrize(
    ("blurred", "isotropic", "side"), [(True, False, 48), (True, True, 48), (False, True, 130)]
)
@pytest.mark.slow
def test_a_photograph_is_restored_to_four_digits_in_few_steps(blurred, isotropic, side):
    work = Restoration(blurred, isotropic, side)
    solution = work.solve(work.data, work.varied)
    best = work.objective(by_the_loop(work, 4000))
    assert solution.success and solution.iterations <= 1500
    assert_allclose([work.objective(solution.x), solution.objective], best, rtol=1e-4)


@pytest.mark.slow
def test_an_images_derivatives_agree_with_differences_of_the_loop():
    work, target = Restoration(True, True, 48), np.float32(photograph("china", 48))
    gains, seen = work.data

    def loss(weight, seen):
        return jnp.sum((work.solve((gains, seen), weight).x - target) ** 2) / 2

    def exact(*moved):
        return np.sum((by_the_loop(work, 10_000, *moved) - target) ** 2) / 2

    of_weight, of_seen = jax.jit(jax.grad(loss, (0, 1)))(work.varied, seen)
    direction, step = target - target.mean(), 0.01 * work.varied
    assert_allclose(
        of_weight, (exact(work.varied + step) - exact(work.varied - step)) / (2 * step), rtol=0.03
    )
    slope = (exact(None, seen + 0.002 * direction) - exact(None, seen - 0.002 * direction)) / 0.004
    assert_allclose(np.vdot(of_seen, direction), slope, rtol=0.03)
    forward = jax.jit(lambda seen: jax.jvp(functools.partial(loss, work.varied), (seen,), (direction,))[1])
    assert_allclose(forward(seen), slope, rtol=0.03)


@pytest.mark.quick
def test_a_batch_of_images_has_a_zero_derivative_where_one_is_invalid():
    work = Restoration(True, True, 48)
    gains, seen = work.data

    def total(seen):
        solution = jax.vmap(lambda seen: work.solve((gains, seen), work.varied))(seen)
        return jnp.sum(solution.x), solution.status

    slopes, status = jax.jit(jax.grad(total, has_aux=True))(np.stack([0.25 + seen / 2, np.nan * seen]))
    assert status.tolist() == [fb.Status.SOLVED, fb.Status.INVALID_INPUT]
    # Neither the blur nor the total variation sees the mean, so away from the bounds it is that of the data.
    assert_allclose(slopes[0], 1, atol=0.01)
    assert not slopes[1].any()


def test_a_step_takes_one_product_with_each_map_and_its_adjoint():
    image = jnp.ones((48, 48))
    fit = fb.LeastSquares(lambda x: jnp.fft.fft2(x).real, image)
    form, x = standardise(
        fb.Composite(fb.Box(0.0, 1.0), fit, A=lambda x: jnp.fft.fft(x).imag, g=fb.L1()), image
    )
    method = GeneralisedFastFB(*LATE)
    split, z = jax.eval_shape(bind_plainly, form, x, method, Linearised())
    step = jax.jit(method.step).lower(split, jax.eval_shape(method.init, split, z))
    assert step.compile().as_text().count(" fft(") == 4


def test_only_a_wide_grid_at_moderate_accuracy_goes_without_its_factor():
    def factorises(A, moderate=True, shape=(130, 132)):
        data = jnp.zeros(shape)
        problem = fb.Composite(h=fb.LeastSquares(lambda x: x, data), A=A, g=fb.L1())
        return can_factorise(standardise(problem, data, None, moderate)[0])

    assert not factorises(fb.differences)
    assert not factorises(lambda x: (jnp.diff(x, axis=0), jnp.diff(x, axis=1)))
    assert factorises(fb.differences, moderate=False)
    assert factorises(fb.differences, shape=(20, 900))
    assert factorises(lambda x: jnp.diff(x, 2, axis=1))


def test_a_set_cover_agrees_with_highs_and_an_impossible_one_is_proved_so():
    work = cover(2400)
    solve = jax.jit(lambda b: work.solve(work.data, b, tol=1e-4, splitting=fb.PrimalDual(), polish=False))
    solution = solve(work.b)
    exact = scipy.optimize.linprog(work.cost, -work.A, -work.b, bounds=(0, 1))
    assert solution.success and solution.iterations < 5000
    assert_allclose(solution.objective, exact.fun, rtol=1e-4)
    assert (work.A @ solution.x).min() > 1 - 1e-3
    assert solve(np.where(np.arange(len(work.b)) == 7, 100, work.b)).status == fb.Status.INFEASIBLE


@pytest.mark.quick
@pytest.mark.parametrize("logistic", [False, True])
def test_a_batch_of_badly_scaled_sparse_regressions_with_their_derivatives(logistic):
    work = Regression(logistic, 6000, 10, [0.05, 0.01], skew=0.8)

    def loss(weights):
        solution = jax.vmap(lambda weight: work.solve(work.data, weight))(weights)
        return jnp.sum(solution.x**2) / 2, solution

    slopes, solution = jax.jit(jax.grad(loss, has_aux=True))(work.varied)
    assert solution.success.all() and solution.iterations.max() <= 1000
    assert work.error(solution) < 3e-4
    for x, slope in zip(np.float64(solution.x), slopes, strict=True):
        columns, share = work.columns[:, x != 0], scipy.special.expit(work.B @ x)
        hessian = columns.T @ (columns * (share * (1 - share))[:, None] if logistic else columns)
        adjoint = np.linalg.solve(hessian.toarray(), x[x != 0])
        assert_allclose(slope, -np.sign(x[x != 0]) @ adjoint, rtol=1e-2)


@pytest.mark.slow
def test_a_large_logistic_fit_in_every_entry_point():
    rng = np.random.default_rng(0)
    B, labels = np.float32(rng.normal(size=(40, 1600))), np.float32(rng.random(40) < 0.5)

    def fit(B, labels):
        return fb.Composite(fb.SquaredL2(1.0), fb.Logistic(B, labels))

    def slope(x, B):
        return x + (scipy.special.expit(B @ x) - labels) @ B

    problem = fit(B, labels)
    solution = fb.solve(problem)
    assert np.abs(slope(solution.x, B)).max() < 1e-4
    assert_allclose(solution.objective, problem.f(solution.x) + problem.h(solution.x), rtol=1e-5)
    assert "The residual met the tolerance" in fb.explain(problem, solution)
    assert fb.solve(problem, warm_start=solution).iterations <= 25
    assert np.abs(slope(fb.solve(fit(3 * B, labels), prepared=fb.prepare(problem)).x, 3 * B)).max() < 1e-3
    assert_allclose(fb.trace(problem, method=fb.FISTA(), num_steps=3000).x, solution.x, atol=1e-4)
    assert jax.jit(lambda labels: fb.solve(fit(B, labels)).status)(2 * labels) == fb.Status.INVALID_INPUT


@pytest.mark.slow
def test_a_wide_lasso_whose_matrix_stays_in_float32_keeps_its_digits():
    work = DenseLassos(1, 131, 8200, 0.15, 6)
    solve = jax.jit(lambda B, c: fb.solve(fb.Composite(fb.L1(0.15), fb.LeastSquares(B, c))))
    assert work.error(solve(work.data, work.varied)) < 1e-6
    # This support overflows the working set.
    c = 20 * work.varied
    x = np.float64(solve(work.data, c).x)
    gradient = (work.B @ x - c) @ work.B
    assert np.count_nonzero(x) > 131 / 2 and np.abs(gradient).max() < 0.15 + 1e-5
    assert_allclose(gradient[x != 0], -0.15 * np.sign(x[x != 0]), atol=1e-5)


def test_the_benchmark_measures_a_solver_and_writes_its_report(tmp_path, monkeypatch):
    monkeypatch.setitem(CASES, "small", Case("", lambda: Regression(False, 6000, 10, 0.05), ()))
    turns = measure.turns("small", measure.MATCHED, None)
    record = next(turns)
    assert record["solved"] and record["error"] < 1e-4 and next(turns)["seconds"] > 0
    results = read_json(RESULTS / "large.json")
    report.write_tables(results, tmp_path)
    report.write_plot(results["cases"], tmp_path / "large.png")
    assert "MPAX" in (tmp_path / "large.md").read_text("utf-8") and (tmp_path / "large.png").stat().st_size
    assert report.steps_to(1e-3, [[10, 1], [100, 1e-2], [300, 1e-4]]) == "200"


def test_a_solve_that_stalls_under_a_derivative_is_still_solved():
    """Anisotropic inpainting has many solutions, and in float32 its residual wanders above 1e-5."""
    work = Restoration(False, False, 80, "flower")
    kept, seen = work.data
    fit = fb.LeastSquares(lambda x: kept * jnp.fft.ifft2(jnp.fft.fft2(x)).real, seen)

    def total(weight):
        solution = fb.solve(fb.Composite(h=fit, A=fb.differences, g=fb.L1(weight)), seen)
        return solution.objective, solution

    slope, solution = jax.jit(jax.grad(total, has_aux=True))(work.varied)
    assert solution.success and solution.residual <= 1e-4 and solution.iterations < 10_000
    assert_allclose(slope, jnp.abs(fb.differences(solution.x)).sum(), rtol=1e-3)


def test_a_signal_keeps_the_strict_tolerance():
    signal = jnp.sin(jnp.arange(3000) / 100)
    problem = fb.Composite(
        h=fb.LeastSquares(lambda x: x, signal), A=lambda x: x.cumsum() / 3000, g=fb.L1(0.1)
    )
    form, options = standardise(problem, signal)[0], Options(1000, True, True, True, True, default=True)
    assert plan(form, options, "cpu").kkt is None and plan(form, options, "cpu").tol == 1e-5
