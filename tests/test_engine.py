"""The residuals, the restart rule and the Newton phase, each on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb
from fastfb_jax.engine import restarts
from fastfb_jax.engine.certificates import examine
from fastfb_jax.engine.newton.lagrangian import Lagrangian
from fastfb_jax.engine.newton.system import hessian_weights
from fastfb_jax.engine.residuals import Residuals, Tangent, judge
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import Usage
from fastfb_jax.problems.point import Point
from fastfb_jax.problems.scaling import equilibrate
from fastfb_jax.problems.standardise import standardise
from tests.problems import qp_data, reference_qp

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
N, M = 5, 4


def planted(rng):
    """min ½xᵀPx + qᵀx with x ≥ 0 and Gx ≤ h, built around a solution with two bounds and two rows active."""
    root, G = rng.normal(size=(N, N)), rng.normal(size=(M, N))
    P, sizes = root @ root.T + np.eye(N), rng.uniform(0.5, 2, N + M)
    x, mu = np.where(np.arange(N) < 2, 0, sizes[:N]), np.where(np.arange(N) < 2, -sizes[:N], 0)
    dual, slack = np.where(np.arange(M) < 2, sizes[N:], 0), np.where(np.arange(M) < 2, 0, sizes[N:])
    problem = fb.QP(P, -(P @ x + mu + G.T @ dual), G=G, h=G @ x + slack, lb=0.0)
    return problem, Point.of(x=x, mu=mu, u=G @ x, dual=dual)


def measured(problem):
    form = standardise(problem, None)[0].compact()
    return form, ResidualScales.of(form, equilibrate(form.structure), jnp.asarray(1e-8)).with_squares(form)


@jax.jit
def judged(problem, point):
    return judge(*measured(problem), point), measured(problem)[1]


@given(generators)
def test_the_residuals_follow_their_formula(rng):
    problem, star = planted(rng)
    assert judged(problem, star)[0].residuals.total < 1e-13
    point = star.replace(values=star.values * rng.uniform(0.99, 1.01, 2 * (N + M)))
    (rows, columns, gap, _, residuals), scales = judged(problem, point)
    P, q, G, x, mu, u, dual = problem.P, problem.q, problem.G, point.x, point.mu, point.u, point.dual
    r, s, gradient = G @ x - u, P @ x + q + mu + G.T @ dual, P @ x + q
    psi, phi = np.split(scales.floors, [N])
    column, row = np.split(scales.units, [N])
    net = np.maximum(abs(gradient), abs(mu))
    R, C = np.sqrt(G**2 @ x**2), np.sqrt(G.T**2 @ dual**2 + P**2 @ x**2 + q**2)
    force, slope = max(column * abs(gradient)), max(column * np.maximum(abs(gradient), abs(q)))
    stiffness = max(scales.primal_weight, slope / max(abs(x) / column))
    counted, psi = (
        np.minimum(C / 100, slope / column),
        np.minimum(psi, np.maximum(force, stiffness / column) / column),
    )
    assert_allclose(rows, abs(r) / (abs(u) + R / 100 + np.minimum(phi, 1)), rtol=1e-3)
    assert_allclose(columns, abs(s) / (net + counted + psi), rtol=1e-3)
    value = abs(x @ P @ x / 2 + q @ x) + abs(x * gradient).sum() / 100
    omega = min(scales.typical_primal, 1) * min(scales.typical_dual, max(force, stiffness))
    assert_allclose(gap, (abs(dual @ r) + abs(x @ s)) / (value + omega), rtol=1e-3)
    assert_allclose(residuals.total, max(*rows, *columns, gap))
    assert_allclose(residuals.tangent, [np.sum((r / row) ** 2), np.sum((s * column) ** 2)])


@given(generators, st.sampled_from([np.nan, np.inf]), st.integers(0, 2 * (N + M) - 1))
def test_a_point_that_is_not_finite_has_an_infinite_residual(rng, value, index):
    problem, star = planted(rng)
    assert judged(problem, star.replace(values=star.values.at[index].set(value)))[0].residuals.total == np.inf


@pytest.mark.parametrize(
    ("now", "last", "epoch", "due"),
    [
        (0.19, 0.5, 25, True),  # sufficient decay
        (0.21, 0.5, 25, False),
        (0.79, 0.7, 25, True),  # necessary decay, and rising
        (0.79, 0.9, 25, False),
        (0.81, 0.7, 25, False),
        (2.0, 3.0, 375, True),  # a long epoch
        (2.0, 3.0, 350, False),
    ],
)
@pytest.mark.parametrize("weight", [1e-3, 1.0, 1e3])
def test_the_restart_rule(now, last, epoch, due, weight):
    # Each residual has its length on another side, so a wrong metric would show.
    tangents = Tangent(now**2 / weight, 0), Tangent(0, last**2 * weight), Tangent(0.5 / weight, 0.5 * weight)
    assert restarts.restart_is_due(*tangents, jnp.asarray(weight), epoch, 1000) == due


@pytest.mark.parametrize(
    ("primal", "dual", "guess", "expected"),
    [(1, 8, 1, 4), (1, 1e9, 1, 20), (1, 0, 1, 0.2), (0, 0, 1, 2), (1, 8, 3e-6, 3)],
)
def test_the_primal_weight_moves_halfway_within_its_limits(primal, dual, guess, expected):
    weight, primal, dual = jnp.array([2.0, primal**2, dual**2])
    assert_allclose(restarts.revised_weight(weight, primal, dual, (guess, guess), 10), expected)


@jax.jit
def newton_step(problem, centre, x, step, proximal, delta):
    form, ones = standardise(problem, None)[0].compact(), jnp.ones(N + M)
    lagrangian = Lagrangian.at(form, centre, form.image(x), step * ones, proximal * ones, delta, 0.0)
    system = form.structure.kkt_system()
    solver = choose_solver(system, Usage.ONCE).solver.setup(system, lagrangian.weights)
    target = lagrangian.target(system, solver, solver.factor(system, lagrangian.weights))
    return target, lagrangian.line_search(target.x - x)


@given(generators)
def test_an_active_set_step_lands_on_the_solution_if_it_guesses_the_set(rng):
    problem, star = planted(rng)
    near = star.replace(values=star.values + rng.uniform(-0.02, 0.02, 2 * (N + M)))
    target, _ = newton_step(problem, near, near.x, 1.0, 1e-8, 1e-8)
    assert_allclose(target.values, star.values, atol=1e-4)


@given(generators)
def test_damped_steps_descend_to_the_minimum_of_the_augmented_lagrangian(rng):
    (problem, star), x, t, d = planted(rng), 3 * rng.normal(size=N), 0.01, 0.1
    centre = star.replace(values=rng.normal(size=2 * (N + M)))
    P, q, G, h, x_bar, mu, dual = map(
        np.asarray, (problem.P, problem.q, problem.G, problem.h, centre.x, centre.mu, centre.dual)
    )

    def violations(x):
        return np.minimum(x + t * mu, 0), np.maximum(G @ x + t * dual - h, 0)

    def phi(x):
        return (
            x @ P @ x / 2
            + q @ x
            + d * np.sum((x - x_bar) ** 2) / 2
            + np.sum(np.concatenate(violations(x)) ** 2) / (2 * t)
        )

    for _ in range(30):
        target, (length, solved) = jax.device_get(newton_step(problem, centre, x, t, d, 1.0))
        step = np.asarray(target.x) - x
        line = scipy.optimize.minimize_scalar(
            lambda a, x=x, step=step: phi(x + a * step), bounds=(0, 1), options={"xatol": 1e-10}
        )
        assert phi(x + length * step) <= line.fun + 1e-7 * (1 + abs(line.fun))
        x = x + (1 if solved else length) * step
        if solved:
            break
    below, above = violations(x)
    assert solved
    assert_allclose(P @ x + q + d * (x - x_bar) + (below + G.T @ above) / t, 0, atol=1e-9)
    assert_allclose(target.multipliers, np.concatenate([below, above]) / t, atol=1e-9)


def test_the_generalised_hessian_of_a_quadratic_is_its_hessian():
    hessian, steps = qp_data(4)["P"], np.full(4, 0.3)
    values, vectors = np.linalg.eigh(np.linalg.inv(np.eye(4) + 0.3 * hessian))
    assert_allclose(vectors * hessian_weights(values, steps, 0, 0) @ vectors.T, hessian)
    assert_allclose(hessian_weights(1 / (1 + 0.3 * np.diag(hessian)), steps, 0, 0), np.diag(hessian))
    assert_allclose(hessian_weights(np.array([0.0, 1.0]), np.ones(2), 1e-6, 1e-3), [1e6, 1e-3])


def test_the_newton_phase_finishes_what_the_steps_alone_do_not():
    data = qp_data(12, 3, 40, seed=1)
    data["P"] *= 0
    solve = jax.jit(fb.solve, static_argnames=("polish", "max_iter"))
    finished, plain = (solve(fb.QP(**data), polish=polish, max_iter=200) for polish in (True, False))
    assert finished.success and plain.residual > 1e-5
    assert_allclose(finished.x, reference_qp(**data)[0], atol=1e-7)


@jax.jit
def evidence(problem, x, dual):
    form, scales = measured(problem)
    difference = Point.of(x=x, mu=0 * x, u=0 * dual, dual=dual)
    return examine(form, scales, difference, Residuals.unknown(form.dtype), difference)


@pytest.mark.parametrize(
    ("limit", "x", "dual", "infeasible", "unbounded"),
    [
        (-1.0, [0, 0], [1, 1], True, False),
        (-1.0, [0, 0], [1, 1.001], False, False),
        (1.0, [0, 0], [1, 1], False, False),
        (1.0, [0, 1], [0, 0], False, True),
        (1.0, [0, -1], [0, 0], False, False),
        (1.0, [0.001, 1], [0, 0], False, False),
    ],
)
def test_only_a_true_certificate_counts(limit, x, dual, infeasible, unbounded):
    """min −x₁ with 0 ≤ x₀ ≤ limit."""
    problem = fb.QP(None, np.array([0, -1.0]), G=np.array([[1.0, 0], [-1, 0]]), h=np.array([limit, 0]))
    found = evidence(problem, np.array(x, float), np.array(dual, float))
    assert (found.infeasible, found.unbounded) == (infeasible, unbounded)
