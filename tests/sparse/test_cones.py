"""Many small cones, groups and simplices, and degenerate semidefinite programs."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fastfb_jax as fb
from benchmarks.structured import conic, problems
from fastfb_jax.engine.scales import ResidualScales
from fastfb_jax.linalg.tree import Layout
from fastfb_jax.problems import blocks
from fastfb_jax.problems.scaling import equilibrate
from fastfb_jax.problems.standardise import standardise
from fastfb_jax.problems.terms import Term
from tests.problems import data_folder

FUNCTIONS = {
    "cones": (fb.SecondOrderCone(), (5, 4)),
    "groups": (fb.GroupLasso(1.5, axis=0), (3, 6)),
    "simplices": (fb.SeparableSum([fb.Simplex(), fb.Simplex(2.0)]), [(5,), (5,)]),
    "matrices": (fb.PSDCone(), (2, 3, 3)),
    "exponential cones": (fb.ExponentialCone(), (4, 3)),
    "a conjugate": (fb.Conjugate(fb.GroupLasso(1.5, axis=-1)), (6, 3)),
}


@jax.jit
def both_jacobians(term, v):
    steps = jnp.full_like(v, 0.7)
    rotation, values = blocks.diagonalised(term, v, steps)
    rebuilt = jax.vmap(lambda e: rotation.back(values * rotation.into(e)))(jnp.eye(len(v)))
    return rebuilt, jax.jacfwd(term.prox)(v, steps)


@pytest.mark.parametrize("name", FUNCTIONS)
@given(st.integers(0, 2**32 - 1))
def test_the_rotation_of_each_block_makes_the_prox_jacobian_diagonal(name, seed):
    (function, shapes), rng = FUNCTIONS[name], np.random.default_rng(seed)
    v = jax.tree.map(
        lambda shape: rng.normal(size=shape), shapes, is_leaf=lambda node: isinstance(node, tuple)
    )
    term = Term(function, Layout.of(v))
    assert all(len(stack) > 1 for stack in blocks.outline(term, np.dtype(float)).partition.stacks)
    assert_allclose(*both_jacobians(term, term.layout.flatten(v)), atol=1e-8)


@pytest.mark.quick
def test_isotropic_total_variation_and_its_derivative(x64_off):
    """It has 1,600 groups."""
    noisy = np.float32(problems.image(40))

    def exact(weight):
        return conic.by_clarabel(conic.from_denoising(np.float64(noisy), weight), 1e-12)()[0][: noisy.size]

    def misfit(weight):
        solution = fb.solve(problems.denoising(noisy, weight))
        return jnp.sum((solution.x - noisy) ** 2), solution

    slope, solution = jax.jit(jax.grad(misfit, has_aux=True))(0.05)
    assert solution.success and solution.iterations < 2000
    assert_allclose(solution.x.ravel(), exact(0.05), atol=1e-5)
    above, below = (np.sum((exact(weight) - noisy.ravel()) ** 2) for weight in (0.05001, 0.04999))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-2)


def test_a_degenerate_sdp_with_a_closed_form():
    """The Lovász number of the cycle of five, √5, with every constraint stated twice."""
    X = cp.Variable((5, 5), symmetric=True)
    edges = [X[i, (i + 1) % 5] == 0 for i in range(5)]
    problem = cp.Problem(
        cp.Maximize(cp.sum(X)), [X >> 0, 1e3 * X >> 0, cp.trace(X) == 1, *edges, *edges[::-1]]
    )
    problem.solve(solver=fb.CvxpySolver())
    assert problem.status == cp.OPTIMAL
    assert_allclose(problem.value, 5**0.5, rtol=1e-7)


@pytest.mark.slow
def test_a_hard_sdp_is_solved_or_given_up_on_soon():
    program = problems.read_sdpa(data_folder("sdplib") / "control2.dat-s")
    records = [(0, np.inf)]

    def note(steps, residual):
        if residual < 0.9 * records[-1][1]:
            records.append((int(steps), float(residual)))

    solve = jax.jit(lambda tol: fb.solve(program.problem(), tol=tol, progress=note))
    hopeless, solution = jax.block_until_ready(solve(1e-17)), solve(1e-6)
    assert solution.success and solution.iterations < 100
    # Rounding decides when progress ends. A few steps follow, and the search for a proof.
    assert hopeless.status == fb.Status.MAX_ITER
    assert hopeless.iterations < records[-1][0] + 80
    for found in (solution, hopeless):
        assert_allclose(found.objective, problems.SDPLIB["control2"], rtol=1e-6)
        assert conic.violation(program, np.asarray(found.x)) < 1e-7


def test_matrix_free_total_variation_keeps_its_two_residuals_in_step():
    """Left to the iterates' movement, the primal weight rises until x all but stands still."""
    problem = problems.denoising(problems.image(64))
    solution = fb.solve(problem, tol=1e-6, max_iter=15_000, splitting=fb.PrimalDual(), polish=False)
    exact = conic.by_clarabel(conic.from_denoising(problems.image(64), 0.1), 1e-12)()[0]
    assert solution.success
    assert_allclose(solution.x.ravel(), exact[: 64**2], atol=1e-4)


def test_the_scales_of_a_matrix_inequality_come_from_its_data():
    """Its projection leaves noise in the zero block, and one column alone fills all rows off the diagonal."""
    constant = np.pad(np.array([[1.0, 3, 0], [3, 1, 2], [0, 2, 1]]), (0, 7))[::-1, ::-1] + np.eye(10)
    problem = fb.Composite(
        h=fb.Quadratic(None, np.ones(11)), A=lambda x: x[0] + jnp.diag(x[1:]), b=-constant, g=fb.PSDCone()
    )
    form = standardise(problem, np.zeros(11))[0].compact()
    scales = jax.jit(lambda form: ResidualScales.of(form, equilibrate(form.structure), 1e-8))(form)
    assert scales.units.max() < 100 * scales.units.min()
    assert 0.1 < form.split(scales.floors)[1].min() < 10


WEIGHTS = np.array([0.5, 1.0, 2.0, 0.0])
ON_ENTRIES = [
    fb.L1(WEIGHTS),
    fb.Box(-WEIGHTS, np.inf),
    fb.LInfBall(0.5),
    fb.SquaredL2(WEIGHTS),
    fb.Huber(0.7),
    fb.Hinge(),
    fb.Quantile(0.3),
    fb.Conjugate(fb.Shifted(fb.Scaled(fb.Huber(0.7), 3.0), WEIGHTS)),
    fb.Scaled(fb.Tilted(fb.Shifted(fb.Box(-0.5, 1.0), WEIGHTS), -WEIGHTS), 3.0),
]


@pytest.mark.parametrize("function", ON_ENTRIES, ids=lambda function: type(function).__name__)
@given(st.integers(0, 2**32 - 1), st.floats(0.1, 5))
def test_the_atoms_of_a_function_have_its_prox(function, seed, step):
    v = 3 * np.random.default_rng(seed).normal(size=4)
    (atom,) = (atom.flattened() for atom in Term(function, Layout.of(v)).atoms(v.dtype))
    w = v - atom.centre - step * atom.slope
    if atom.conjugate:
        inner = w - step * np.clip(w / (step + atom.curvature), atom.lower, atom.upper)
    else:
        inner = np.clip(w / (1 + step * atom.curvature), atom.lower, atom.upper)
    assert_allclose(atom.centre + inner, function.prox(v, step), atol=1e-12)
