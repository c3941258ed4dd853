"""The active-set algorithm alone, under `jit` and so without a rescue, and its mathematics."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.speed.problems import dense_qps
from fastfb_jax.linalg.basis import Basis, argmax, inverse_root
from fastfb_jax.problems.pieces import pieces
from fastfb_jax.problems.standardise import standardise
from tests.problems import qp_data, reference_qp

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
solve = jax.jit(fb.solve)
N, M = 6, 14


@jax.jit
def pivoted(H, A):
    """Rows 0 to 3 enter, and row 1 leaves."""
    basis = Basis.empty(inverse_root(H), len(A))
    for row in range(4):
        direction, k = basis.direction(A[row]), basis.free_slot()
        T = basis.updated(basis.entering(direction, k), direction.move, k)
        basis = Basis(T, basis.rows.at[k].set(row), basis.slots.at[row].set(k))
    k = basis.slots[1]
    T = basis.updated(basis.leaving(H, 0.0, k), jnp.zeros(N), k)
    return Basis(T, basis.rows.at[k].set(-1), basis.slots.at[1].set(-1))


@given(generators)
def test_a_basis_inverts_its_kkt_matrix(rng):
    root, A, force = rng.normal(size=(N, 2 * N)), rng.normal(size=(4, N)), rng.normal(size=N)
    H, active = root @ root.T, A[[0, 2, 3]]
    basis = pivoted(H, A)
    coordinates, move, *_ = basis.direction(force)
    expected = np.linalg.solve(np.block([[H, active.T], [active, np.zeros((3, 3))]]), np.pad(force, (0, 3)))
    assert_allclose(move, expected[:N], atol=1e-9)
    assert_allclose(basis.by_row(coordinates), np.insert(expected[N:], 1, 0), atol=1e-9)


@given(generators, st.sampled_from([1, 7, 32, 100]))
def test_the_largest_magnitude_is_found_among_any_sizes(rng, size):
    values = rng.normal(size=size) * 10 ** rng.uniform(-200, 200, size)
    assert jax.jit(argmax)(values) == np.argmax(np.abs(values))


def functions(rng):
    weight, centre, size = rng.uniform(0.5, 2, M), rng.normal(size=M), rng.uniform(0.5, 2)
    return {
        "box": fb.Box(centre - 1, np.where(weight > 1, np.inf, centre)),
        "l1": fb.Shifted(fb.L1(weight), centre),
        "non-negative l1": fb.Tilted(fb.L1(weight, nonnegative=True), centre),
        "hinge": fb.Scaled(fb.Hinge(weight), size),
        "quantile": fb.Quantile(0.2),
        "elastic net": fb.Shifted(fb.Scaled(fb.ElasticNet(weight, size), size), centre),
        "support function": fb.Conjugate(fb.Shifted(fb.Box(-weight, 1.0), centre)),
    }


@jax.jit
def slopes_at_the_prox(g, v):
    form = standardise(fb.Composite(A=np.ones((M, 1)), g=g), None)[0]
    found, curvature = pieces(form)
    z = jnp.append(0.0, form.g.prox(v, 1.0))
    y = jnp.append(0.0, v) - z - (0 if curvature is None else curvature * z)
    return found.slopes_at(z - 1e-12)[0], y, found.slopes_at(z + 1e-12)[1]


@pytest.mark.parametrize("name", functions(np.random.default_rng(0)))
@given(generators)
def test_the_pieces_of_a_function_agree_with_its_prox(name, rng):
    least, y, most = slopes_at_the_prox(functions(rng)[name], 3 * rng.normal(size=M))
    assert np.all(least <= y + 1e-9) and np.all(y <= most + 1e-9)


def with_slacks(P, q, G, h, weight):
    """Of ½xᵀPx + qᵀx + Σ weight·(Gx − h)₊, by Clarabel."""
    x = cp.Variable(len(q))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P, True) / 2 + q @ x + weight @ cp.pos(G @ x - h)))
    return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)


@given(generators, st.sampled_from(["elastic", "hinge", "quantile"]))
@pytest.mark.slow
def test_a_penalty_in_any_spelling_has_the_optimum_of_its_slack_form(rng, spelling):
    root, q, G, h = (rng.integers(-3, 4, size).astype(float) for size in ((N, N), N, (M, N), M))
    P, weight = root @ root.T + np.eye(N), rng.integers(1, 4, M).astype(float)
    problem = {
        "elastic": fb.QP(P, q, G=G, h=h).elastic(weight),
        "hinge": fb.Composite(h=fb.Quadratic(P, q), A=-G, b=-h - 1, g=fb.Hinge(weight)),
        "quantile": fb.Composite(
            h=fb.Quadratic(P, q), A=G, b=h, g=fb.Tilted(fb.Quantile(0.5, weight=weight), weight / 2)
        ),
    }[spelling]
    solution = solve(problem)
    assert solution.success
    assert_allclose(solution.objective, with_slacks(P, q, G, h, weight), rtol=1e-7, atol=1e-8)


@given(generators, st.booleans())
def test_a_degenerate_lp_in_wild_units_gets_the_simplex_method_s_verdict(rng, wild):
    for _ in range(10):
        c, G, h = (rng.integers(-2, 3, size).astype(float) for size in (N, (M, N), M))
        h += rng.integers(0, 3)
        columns, rows = (2.0 ** (wild * rng.integers(-15, 16, size)) for size in (N, M))
        solution = solve(fb.QP(None, c * columns, G=rows[:, None] * G * columns, h=rows * h))
        feasible, right = (scipy.optimize.linprog(cost, G, h, bounds=(None, None)) for cost in (0 * c, c))
        if feasible.status:
            assert solution.status == fb.Status.INFEASIBLE
        elif right.status:
            assert solution.status == fb.Status.UNBOUNDED
        else:
            assert solution.success
            assert_allclose(solution.objective, right.fun, atol=1e-8)


@given(generators, st.sampled_from([0, 1e-3]))
def test_rows_that_repeat_up_to_float32_s_rounding_count_once_unless_they_conflict(rng, conflict):
    data = qp_data(N, 3, M, seed=rng.integers(2**31))
    weights = 10 ** rng.uniform(-2, 2, 3) * [1, rng.integers(2), 0]
    A, b = np.vstack([weights @ data["A"], data["A"]]), np.append(weights @ data["b"], data["b"])
    b[0] += conflict * weights.sum()
    with jax.enable_x64(False):
        solution = solve(fb.QP(**data | {"A": A, "b": b}))
    assert solution.status == (fb.Status.INFEASIBLE if conflict else fb.Status.SOLVED)
    if not conflict:
        assert_allclose(solution.x, reference_qp(**data)[0], atol=1e-3)


def test_a_kink_that_several_rows_hold_passes_no_gradient():
    """x = 1 for every slope in (−4, 2), though the pivots leave every multiplier at one of its limits."""

    def x(slope, shift):
        data = jnp.array([0.0, 1, 1, 1]) + shift
        return fb.solve(
            fb.Composite(h=fb.Quadratic(np.eye(1), slope - 1), A=np.ones((4, 1)), b=data, g=fb.L1())
        ).x[0]

    both = jax.jit(jax.vmap(jax.grad(x, (0, 1)), (0, None)))
    of_slope, of_shift = both(jnp.array([[-2.0], [0.0], [0.3]]), 0.0)
    assert_allclose(of_slope, 0, atol=1e-9)
    assert_allclose(of_shift, 1, atol=1e-9)


def test_a_warm_start_reuses_the_active_set():
    data = qp_data(12, 3, 40)
    cold = solve(fb.QP(**data))
    near, far = (data | {"q": data["q"] + change} for change in (1e-4, 1.0))
    same, other = (solve(fb.QP(**moved), warm_start=cold) for moved in (near, far))
    assert same.iterations == 0 < other.iterations < solve(fb.QP(**far)).iterations
    assert_allclose([same.x, other.x], [reference_qp(**moved)[0] for moved in (near, far)], atol=1e-8)


def test_a_prepared_factor_survives_an_equality_that_becomes_a_range():
    data = qp_data(N, 1, M)
    rows = {"P": data["P"], "q": data["q"], "G": data["G"][:3]}
    prepared = fb.prepare(fb.QP(**rows, h_lower=np.zeros(3), h=np.zeros(3)))
    solution = solve(fb.QP(**rows, h_lower=np.full(3, -1e3), h=np.full(3, 1e3)), prepared=prepared)
    assert_allclose(solution.x, np.linalg.solve(data["P"], -data["q"]), atol=1e-9)


def test_the_gradient_of_a_regular_problem_needs_no_new_factor(monkeypatch):
    def refuse(matrix, rhs, exact_entries):
        return fb.autodiff.linear_solve.Answer(jnp.full_like(rhs, jnp.nan), jnp.asarray(False), rhs)

    monkeypatch.setattr(fb.linalg.least_squares, "by_svd", refuse)
    data = dense_qps(1, (7, 2, 9), False).first

    def x(q):
        return fb.solve(fb.QP(**data | {"q": q}, lb=-3.0)).x

    differences = [(x(data["q"] + 1e-6 * e) - x(data["q"] - 1e-6 * e)) / 2e-6 for e in np.eye(7)]
    for mode in jax.jacfwd, jax.jacrev:
        jacobian = jax.jit(mode(x))
        assert "lapack" not in jacobian.lower(data["q"]).as_text()
        assert_allclose(jacobian(data["q"]).T, differences, atol=1e-7)


@functools.cache
def nested():
    return jax.jit(jax.vmap(jax.vmap(lambda P, q: fb.solve(fb.QP(P, q, lb=0.0)).x, (None, 0)), (0, None)))


@given(generators)
def test_batches_of_matrices_around_batches_of_vectors(rng):
    diagonals, q = rng.uniform(1, 2, (3, 4)), rng.normal(size=(5, 4))
    x = nested()(diagonals[:, None] * np.eye(4), q)
    assert_allclose(x, np.maximum(-q / diagonals[:, None], 0), atol=1e-12)
