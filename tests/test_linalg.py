"""Properties of the linear algebra, against NumPy."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fastfb_jax.base import loops
from fastfb_jax.base.fusion import fuse
from fastfb_jax.compat.closures import Traced
from fastfb_jax.linalg import krylov, least_squares, refinement, spectrum
from fastfb_jax.linalg.cholesky import inverse_root
from fastfb_jax.linalg.frames import Explicit
from fastfb_jax.linalg.kkt import dense
from fastfb_jax.linalg.kkt.choice import choose_solver
from fastfb_jax.linalg.kkt.solver import Usage
from fastfb_jax.linalg.kkt.system import KKTSystem, Weights
from fastfb_jax.linalg.operators import Dense, Sparse, SymmetricPart
from fastfb_jax.linalg.patterns import Pattern
from fastfb_jax.linalg.reductions import tally
from fastfb_jax.linalg.rotations import Partition, Rotation, Rotations
from fastfb_jax.problems import faults

pytestmark = [pytest.mark.quick, pytest.mark.x64]

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def with_eigenvalues(rng, values):
    basis = np.linalg.qr(rng.normal(size=(len(values), len(values))))[0]
    return basis * values @ basis.T


top_eigenvalue = jax.jit(lambda M: spectrum.top_eigenvalue(lambda v: M @ v, len(M), M.dtype))


@given(generators, st.sampled_from([7, 150]), st.floats(0, 0.999))
def test_the_top_eigenvalue_is_bracketed(rng, size, crowding):
    """A power iteration underestimates most where the other eigenvalues crowd just below the top."""
    lower, upper = top_eigenvalue(with_eigenvalues(rng, np.append(rng.uniform(0, crowding, size - 1), 1)))
    assert 0.99 < lower <= 1 + 1e-12
    assert 1 <= upper < 1.05


@functools.partial(jax.jit, static_argnums=0)
def solve_kkt(usage, system, reference, weights, rhs):
    solver = choose_solver(system, usage).solver.setup(system, reference)
    r, s = jnp.split(rhs, [system.K.shape[1]])
    return jnp.concatenate(solver.solve(system, weights, solver.factor(system, weights), r, s))


@pytest.mark.parametrize(
    ("usage", "n", "misfits", "solver"),
    [
        (Usage.ONCE, 3, 2, dense.Cholesky),
        (Usage.ONCE, 40, 2, dense.Cholesky),
        (Usage.PROJECTIONS, 40, 2, dense.CholeskyInverse),
        (Usage.MULTIPLES, 3, 2, dense.Inverse),
        (Usage.MULTIPLES, 40, 2, dense.Inverse),
        (Usage.MULTIPLES, 40, 0, dense.ScaledInverse),
        (Usage.SHARED_MULTIPLES, 3, 2, dense.Diagonalised),
        (Usage.SHARED_MULTIPLES, 40, 2, dense.Diagonalised),
    ],
)
@given(generators, st.floats(0, 1))
def test_every_kkt_solver_solves_the_same_system(usage, n, misfits, solver, rng, share_held):
    B, K, rhs = rng.normal(size=(misfits, n)), rng.normal(size=(3, n)), rng.normal(size=n + 3)
    system = KKTSystem(P=None, B=Dense(B), K=Dense(K))
    reference, multiple = Weights(rng.uniform(0.5, 2, n), rng.uniform(0.5, 2, 3), 2.0), rng.uniform(0.1, 9)
    weights = Weights(multiple * reference.x, multiple * reference.y, multiple)
    if usage in (Usage.ONCE, Usage.PROJECTIONS):
        held = rng.random(n) < share_held
        weights = Weights(np.where(held, 100, rng.uniform(0.1, 1, n)) * reference.x, rng.uniform(0.1, 9, 3))
    matrix = np.block([[B.T @ B + np.diag(weights.x), K.T], [K, -np.diag(1 / weights.y)]])
    assert choose_solver(system, usage).solver is solver
    assert_allclose(
        solve_kkt(usage, system, reference, weights, rhs), np.linalg.solve(matrix, rhs), atol=1e-9
    )


@given(generators)
def test_a_rotated_kkt_system_solves_for_weights_in_blocks(rng):
    P, on_x, on_y = (with_eigenvalues(rng, rng.uniform(0.1, 1, size)) for size in (4, 4, 3))
    K, rhs, (values, vectors) = (
        rng.normal(size=(3, 4)),
        rng.normal(size=7),
        zip(*map(np.linalg.eigh, (on_x, on_y)), strict=True),
    )
    Q = Rotations(
        *(Rotation((Explicit(v[None]),), Partition(len(v), [np.arange(len(v))[None]])) for v in vectors)
    )
    system, weights = KKTSystem(P=Dense(P), B=Dense(K[:0]), K=Dense(K)).rotated(Q), Weights(*values)
    exact = np.linalg.solve(np.block([[P + on_x, K.T], [K, -np.linalg.inv(on_y)]]), rhs)
    assert_allclose(Q.back(solve_kkt(Usage.ONCE, system, weights, weights, Q.into(rhs))), exact, atol=1e-9)


@given(generators)
def test_fused_arrays_and_tallies_of_unequal_length_keep_their_values(rng):
    a, b, c = rng.normal(size=5), rng.normal(size=5), np.append(rng.normal(size=6), [np.inf, np.nan])
    arrays = a, b > 0, c, 2 * c, a[0], np.int32(3), b[0] > 0, np.outer(a, b), a[:0]
    chex.assert_trees_all_equal(fused(arrays), arrays)
    assert_allclose(tallied(a, c[:6]), [a.sum(), c[:6].sum(), abs(c[:6]).max()])


fused, tallied = jax.jit(fuse), jax.jit(lambda a, b: tally(sums=[a, b], peaks=[b]))


def test_an_update_runs_only_where_and_when_it_is_needed():
    runs = []

    def update(value):
        jax.debug.callback(lambda: runs.append(1))
        return value + 1

    nested = jax.jit(jax.vmap(jax.vmap(lambda needed: loops.when(needed, update, 5))))
    assert nested(np.zeros((2, 2), bool)).tolist() == [[5, 5], [5, 5]] and not runs
    assert nested(np.array([[False, True], [False, False]])).tolist() == [[5, 6], [5, 5]]
    jax.effects_barrier()
    assert runs == [1]


@pytest.mark.parametrize("order", [5, 37, 70])
def test_the_inverse_root(order):
    matrix = with_eigenvalues(np.random.default_rng(0), np.linspace(1, 50, order))
    root = jax.jit(inverse_root)(matrix)
    assert_allclose(root @ root.T @ matrix, np.eye(order), atol=1e-10)


minres = jax.jit(lambda M, rhs: krylov.minres(lambda v: M @ v, rhs, 1e-12, 200))
gcr = jax.jit(lambda M, rhs: krylov.gcr(lambda v: M @ v, None, rhs, 1e-12, 200))


@given(generators, st.integers(0, 3))
def test_minres_reaches_the_least_squares_residual(rng, nullity):
    values = rng.uniform(0.2, 1, 12) * rng.choice([-1, 1], 12) * (np.arange(12) >= nullity)
    matrix, rhs = with_eigenvalues(rng, values), rng.normal(size=12)
    answer = minres(matrix, rhs)
    assert answer.converged
    assert_allclose(matrix @ answer.x, matrix @ np.linalg.pinv(matrix, 1e-9) @ rhs, atol=1e-6)


@given(generators)
def test_gcr_solves_a_monotone_system(rng):
    skew, rhs = rng.normal(size=(12, 12)) / 5, rng.normal(size=12)
    matrix = with_eigenvalues(rng, rng.uniform(0.1, 1, 12)) + skew - skew.T
    assert_allclose(gcr(matrix, rhs).x, np.linalg.solve(matrix, rhs), atol=1e-9)


@jax.jit
def with_a_ridge(M, rhs):
    near_inverse = functools.partial(jnp.linalg.solve, M + 1e-9 * jnp.eye(len(M)))
    return refinement.twice(lambda r: krylov.gcr(M.dot, near_inverse, r, 1e-10, 50), M.dot, rhs)


@given(generators, st.integers(0, 3))
def test_a_regularised_factor_finds_the_least_squares_solution_of_least_norm(rng, nullity):
    basis, skew = np.linalg.qr(rng.normal(size=(12, 12)))[0][:, nullity:], rng.normal(size=(12, 12)) / 5
    monotone = with_eigenvalues(rng, rng.uniform(0.1, 1, 12)) + skew - skew.T
    matrix, rhs = basis @ basis.T @ monotone @ basis @ basis.T, rng.normal(size=12)
    answer = with_a_ridge(matrix, rhs)
    assert answer.converged
    assert_allclose(answer.x, np.linalg.pinv(matrix, 1e-9) @ rhs, atol=1e-4)


BLOCKS = scipy.sparse.block_diag([np.ones((k, k)) for k in (1, 3, 2, 4, 1)], format="coo")
SHUFFLED = Pattern(*np.random.default_rng(0).permutation(11)[np.array(BLOCKS.coords)], (11, 11))


@jax.jit
def indefinite_blocks(values):
    return faults._indefinite(SymmetricPart(Sparse.on(SHUFFLED, values)), 1e-16)


@given(generators, st.sampled_from([-0.01, 0.0, 0.01]))
def test_a_sparse_matrix_is_indefinite_if_one_of_its_blocks_is(rng, lowest):
    matrix = scipy.sparse.coo_array((rng.normal(size=len(SHUFFLED)), SHUFFLED.indices.T)).toarray()
    matrix += (lowest - np.linalg.eigvalsh(matrix + matrix.T)[0] / 2) * np.eye(11)
    assert indefinite_blocks(matrix[SHUFFLED.rows, SHUFFLED.columns]) == (lowest < 0)


def test_staged_functions_share_a_structure_only_if_they_compute_alike():
    def structure(function):
        return jax.tree.structure(Traced(function, jnp.ones(3)))

    def scaled(weight):
        return lambda x: weight * jax.nn.relu(x)

    assert structure(scaled(2.0)) == structure(scaled(3.0))
    assert_allclose(Traced(scaled(3.0), jnp.ones(3))(jnp.ones(3)), 3)
    different = [
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x[::-1],
        lambda x: jnp.maximum(x, 1.0),
        lambda x: jnp.maximum(x, 2.0),
    ]
    different += [lambda x, c=c: jax.jit(lambda v: v + np.full(3, c))(x) for c in (1.0, 2.0)]
    assert len({structure(function) for function in different}) == len(different)


@given(generators, st.floats(7, 11))
def test_minres_does_not_take_a_small_eigenvalue_for_zero(rng, digits):
    values = np.append(rng.uniform(0.2, 1, 11) * rng.choice([-1, 1], 11), 10**-digits)
    matrix, rhs = with_eigenvalues(rng, values), rng.normal(size=12)
    answer, exact = minres(matrix, rhs), np.linalg.solve(matrix, rhs)
    assert answer.converged
    assert_allclose(answer.x, exact, atol=1e-3 * abs(exact).max())


@given(generators)
def test_a_krylov_solve_that_runs_out_of_steps_has_not_converged(rng):
    matrix, rhs = with_eigenvalues(rng, np.logspace(-6, 0, 12)), rng.normal(size=12)
    assert not any(short(matrix, rhs))


@jax.jit
def short(M, rhs):
    by_minres, by_gcr = krylov.minres(M.dot, rhs, 1e-12, 4), krylov.gcr(M.dot, lambda v: v, rhs, 1e-12, 4)
    return by_minres.converged, by_gcr.converged


by_svd = jax.jit(least_squares.by_svd, static_argnums=2)


@given(generators, st.integers(0, 3))
def test_the_svd_gives_the_least_squares_solution_of_least_norm(rng, nullity):
    matrix, rhs = (
        rng.normal(size=(8, 8 - nullity)) @ rng.normal(size=(8 - nullity, 8)) / 8,
        rng.normal(size=8),
    )
    answer = by_svd(matrix, rhs, True)
    assert_allclose(answer.x, np.linalg.pinv(matrix, 1e-12) @ rhs, rtol=1e-6, atol=1e-9)
    assert_allclose(matrix @ answer.x + answer.unreachable, rhs, atol=1e-8)


@given(generators)
def test_bad_scaling_does_not_lower_the_rank(rng):
    matrix, x = with_eigenvalues(rng, rng.uniform(0.5, 1, 8)), rng.normal(size=8)
    rows, columns = 10.0 ** (-10 * rng.permuted(np.tile([0, 1], (2, 4)), axis=1))
    answer = by_svd(rows[:, None] * matrix * columns, rows * (matrix @ x), True)
    assert_allclose(columns * answer.x, x, atol=1e-8)
